import { setTimeout as sleep } from 'node:timers/promises'
import { reasonOf } from '../../base/coded-error.js'
import type { Bus, Log } from './capabilities.js'

const RESUBSCRIBE_MS = 100

/** Runs `step` for good, with a pause between two runs that the returned function cuts short. A failure is logged once. */
export function repeat(log: Log, complaint: string, pauseMs: () => number, step: () => Promise<unknown>): () => void {
  let wake = new AbortController()
  void (async () => {
    for (let said: string | undefined; ; ) {
      wake = new AbortController()
      const problem = await step().then(() => undefined, reasonOf)
      if (problem && problem !== said) log.warn(`${complaint}: ${problem}`)
      said = problem
      await sleep(Math.max(1, pauseMs()), undefined, { signal: wake.signal }).catch(() => {})
    }
  })()
  return () => wake.abort()
}

/** Takes the items of another module's stream, through its restarts, until `signal` aborts. */
export async function subscribe<Item>(
  bus: Bus,
  service: string,
  take: (item: Item) => unknown,
  signal?: AbortSignal,
): Promise<void> {
  while (!signal?.aborted) {
    try {
      for await (const item of bus.stream<Item>(service, undefined, { signal })) await take(item)
    } catch {
      // The host has logged why that module went.
    }
    await sleep(RESUBSCRIBE_MS)
  }
}
