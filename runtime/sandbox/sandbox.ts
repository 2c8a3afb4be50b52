import { type ChildProcess, type SpawnOptions, spawn } from 'node:child_process'
import type { Socket } from 'node:net'
import type { Grants } from '../../attestation/module-events.js'
import { CodedError } from '../../base/coded-error.js'
import type { Files } from '../host/measurement/files.js'
import type { Confinement } from './launch-plan.js'

export type Launch = {
  readonly name: string
  readonly files: Files
  readonly grants: Grants
  /** Called when the process passes a limit that the kernel does not enforce. */
  onExcess(reason: string): void
}

export type LaunchedProcess = {
  readonly child: ChildProcess
  /** Settles once module code can run. Rejects if the process could not be confined, in which case none has. */
  readonly confinement: Promise<readonly Confinement[]>
  readonly memoryLimit: 'cgroup' | 'watch' | 'heap'
  /** Gives a paused TCP socket to the module, and returns the ticket under which it arrives. */
  handOver(socket: Socket): Promise<number>
  /** Gives the module one end of a new connected pair, and returns the other. */
  handOverPair(): Promise<{ ticket: number; socket: Socket }>
  /** Frees what the process held, after its exit. Returns the cause of death, if the sandbox knows it. */
  release(): string | undefined
}

/** Starts modules' processes. */
export type Sandbox = { launch(launch: Launch): LaunchedProcess }

/** The heap's own limit makes V8 collect garbage before the process as a whole reaches the module's. */
export function nodeFlags(memoryBytes: number): string[] {
  const mebibytes = Math.floor(memoryBytes / 2 ** 20)
  const youngMebibytes = Math.min(16, Math.max(1, Math.floor(mebibytes / 32)))
  return [`--max-old-space-size=${Math.floor(mebibytes * 0.75)}`, `--max-semi-space-size=${youngMebibytes}`]
}

/** Node reports some failures to spawn only later, and until then hands out a process with no streams. */
export function spawnNode(
  args: readonly string[],
  options: SpawnOptions,
  program = process.execPath,
): ChildProcess & { readonly pid: number } {
  const child = spawn(program, args, options).on('error', () => {})
  if (child.pid !== undefined) return child as ChildProcess & { readonly pid: number }
  throw new CodedError(
    'LAUNCH_FAILED',
    'The system gave it no process. The host may be out of descriptors or processes.',
  )
}
