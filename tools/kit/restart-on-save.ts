import { readdirSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { serial } from '../../base/serial.js'
import { watchFiles } from '../../runtime/host/watch-files.js'

export type Restartable = {
  /** Builds without running, and gives the files that went in. */
  check(): Promise<readonly string[]>
  /** Runs until `signal` aborts, or the work is done. */
  run(signal: AbortSignal): Promise<void>
  report(error: unknown): void
}

/** A failed build does not say which files it wanted, so whatever lies beside the known ones counts too after one. */
function withNeighbours(files: readonly string[]): string[] {
  const sourcesIn = (folder: string): string[] => {
    try {
      return readdirSync(folder)
        .filter((name) => /\.([cm]?[jt]s|json|toml|wasm)$/.test(name))
        .map((name) => join(folder, name))
    } catch {
      return []
    }
  }
  return [
    ...files,
    ...[...new Set(files.map((file) => dirname(file)))].flatMap((folder) => [folder, ...sourcesIn(folder)]),
  ]
}

/** Runs anew at each save. An edit that does not build leaves the former code running, and a failed start waits for the next. */
export async function restartOnSave({ check, run, report }: Restartable, signal: AbortSignal): Promise<void> {
  let files = await check()
  let isBroken = false
  let round = new AbortController()
  const inTurn = serial()
  const onSave = (): Promise<void> =>
    check().then(
      (next) => {
        files = next
        isBroken = false
        round.abort()
      },
      (error: unknown) => {
        isBroken = true
        report(error)
      },
    )
  const stopWatching = await watchFiles(
    () => withNeighbours(files),
    (changed) => {
      void inTurn(() => (isBroken || changed.some((file) => files.includes(file)) ? onSave() : undefined))
    },
  )
  // The watch alone would let the process exit.
  const alive = setInterval(() => {}, 2 ** 30)
  signal.addEventListener('abort', () => round.abort())
  try {
    for (; !signal.aborted; round = new AbortController()) {
      const ended = new Promise((resolve) => round.signal.addEventListener('abort', resolve))
      try {
        await run(round.signal)
        if (!round.signal.aborted) return
      } catch (error) {
        report(error)
      }
      await ended
    }
  } finally {
    clearInterval(alive)
    stopWatching()
  }
}
