import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { existsSync, readdirSync } from 'node:fs'
import { constants } from 'node:os'
import type { Readable } from 'node:stream'
import { GUEST_FILES, PROGRAM_FILES, PROGRAM_PATHS, type ProgramStart } from '../sandbox/launch-plan.js'
import { nodeEnvironment, nodeFiles } from '../sandbox/node-files.js'
import { loadKernel } from '../sandbox/syscalls.js'

export type Running = {
  /** `code` is as a shell gives it. */
  readonly ended: Promise<{ readonly code: number; readonly how: string }>
  stop(): Promise<unknown>
}

type Environment = Readonly<Record<string, string>>

const own = (file: string): string => `${PROGRAM_PATHS.module}/${file}`
const ofRuntime = (file: string): string => `${PROGRAM_PATHS.runtime}/${file}`

/** Through its own measured loader, which looks among its own measured libraries first, whatever a run path says. */
function commandOf(args: readonly string[]): string[] {
  const loader = own(PROGRAM_FILES.loader)
  const folder = own(PROGRAM_FILES.libraries)
  const program = own(PROGRAM_FILES.program)
  if (!existsSync(loader)) return [program, ...args]
  const libraries = existsSync(folder) ? readdirSync(folder).map((name) => `${folder}/${name}`) : []
  // The loader knows the program itself by an empty name.
  return [loader, '--library-path', folder, '--inhibit-rpath', ['', program, ...libraries].join(':'), program, ...args]
}

/**
 * Gives the function that runs the program. A launcher has the warden's wider filter until it becomes the program, so
 * each must be ready before any of the program's code has had a chance to plant something for it to load.
 */
export async function prepareLaunch(): Promise<(args: readonly string[], environment: Environment) => Running> {
  const child = spawn(process.execPath, [ofRuntime(GUEST_FILES.programLauncher)], {
    env: nodeEnvironment(nodeFiles(loadKernel(ofRuntime(GUEST_FILES.addon))).libraries),
    stdio: ['pipe', 'inherit', 'inherit', 'pipe'],
  })
  const ended: Running['ended'] = new Promise((resolve) => {
    child.once('error', ({ message }) => resolve({ code: 127, how: `could not be run (${message})` }))
    child.once('exit', (code, signal) =>
      resolve(
        signal
          ? { code: 128 + constants.signals[signal], how: `was ended by ${signal}` }
          : { code: code ?? 0, how: `exited with code ${code}` },
      ),
    )
  })
  const stop = (): Running['ended'] => {
    child.kill('SIGTERM')
    return ended
  }
  await Promise.race([ended, once((child.stdio[3] as Readable).resume(), 'end')])
  return (args, variables) => {
    const environment = Object.entries(variables).map((pair) => pair.join('='))
    const start: ProgramStart = { wardenPid: process.pid, argv: commandOf(args), environment }
    child.stdin?.on('error', () => {}).end(JSON.stringify(start))
    return { ended, stop }
  }
}
