import { setTimeout as sleep } from 'node:timers/promises'
import { reasonOf } from '../../base/coded-error.js'
import { logOnce } from '../../base/log-once.js'
import type { Log, StreamOptions } from './capabilities.js'

const RESUBSCRIBE_MS = 100

/**
 * Runs `step` for good, with a pause between two runs that the returned function cuts short. A failure that lasts is
 * logged once, after `complaint`.
 *
 * @example
 * const pollNow = repeat(log, 'The head cannot be read', () => 1000, readHead)
 */
export function repeat(log: Log, complaint: string, pauseMs: () => number, step: () => Promise<unknown>): () => void {
  const failure = logOnce((problem) => log.warn(`${complaint}: ${problem}`))
  let wake = new AbortController()
  void (async () => {
    for (;;) {
      wake = new AbortController()
      await step().then(failure.clear, (error: unknown) => failure.report(reasonOf(error)))
      await sleep(Math.max(1, pauseMs()), undefined, { signal: wake.signal }).catch(() => {})
    }
  })()
  return () => wake.abort()
}

type Stream<Item> = (request: undefined, options: StreamOptions) => AsyncIterable<Item>

type SubscribeOptions = StreamOptions & {
  /** Hears why the stream broke off, each time: its module went, an item broke the contract, or `take` threw. */
  onFailure?(error: unknown): void
}

/**
 * Takes the items of another module's stream, through that module's restarts, until `signal` aborts.
 *
 * @example
 * const { changes } = clientOf(counter, context.bus, 'counter')
 * void subscribe(changes, (total) => context.log.info('Changed', { total }))
 */
export async function subscribe<Item>(
  stream: Stream<Item>,
  take: (item: Item) => unknown,
  { signal, onFailure }: SubscribeOptions = {},
): Promise<void> {
  while (!signal?.aborted) {
    try {
      for await (const item of stream(undefined, { signal })) await take(item)
    } catch (error) {
      if (!signal?.aborted) onFailure?.(error)
    }
    await sleep(RESUBSCRIBE_MS)
  }
}
