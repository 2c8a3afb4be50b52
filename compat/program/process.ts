import { spawn } from 'node:child_process'
import { existsSync } from 'node:fs'
import { constants } from 'node:os'
import { GUEST_FILES, PROGRAM_FILES, PROGRAM_PATHS, type ProgramStart } from '../../runtime/sandbox/launch-plan.js'
import { nodeEnvironment, nodeFiles } from '../../runtime/sandbox/node-files.js'
import { loadKernel } from '../../runtime/sandbox/syscalls.js'

export type Running = {
  /** `code` is as a shell gives it. */
  readonly ended: Promise<{ readonly code: number; readonly how: string }>
  stop(): Promise<unknown>
}

const own = (file: string): string => `${PROGRAM_PATHS.module}/${file}`
const ofRuntime = (file: string): string => `${PROGRAM_PATHS.runtime}/${file}`

export function runProgram(args: readonly string[], environment: Readonly<Record<string, string>>): Running {
  // Through its own measured loader, which looks among its own measured libraries first.
  const loader = existsSync(own(PROGRAM_FILES.loader))
    ? [own(PROGRAM_FILES.loader), '--library-path', own(PROGRAM_FILES.libraries)]
    : []
  const start: ProgramStart = {
    wardenPid: process.pid,
    argv: [...loader, own(PROGRAM_FILES.program), ...args],
    environment: Object.entries(environment).map((pair) => pair.join('=')),
  }
  const child = spawn(process.execPath, [ofRuntime(GUEST_FILES.programLauncher)], {
    env: nodeEnvironment(nodeFiles(loadKernel(ofRuntime(GUEST_FILES.addon))).libraries),
    stdio: ['pipe', 'inherit', 'inherit'],
  })
  child.stdin.on('error', () => {}).end(JSON.stringify(start))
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
  return {
    ended,
    stop() {
      child.kill('SIGTERM')
      return ended
    },
  }
}
