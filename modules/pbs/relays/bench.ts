import type { Clock } from 'redoubt/module'
import type { WriteBehindStore } from '../write-behind-store.js'
import type { Relay } from './relay.js'

const PREFIX = 'bench/'

/** The relays that won and then withheld. They are not asked for bids until their time is up. */
export class Bench {
  readonly #store: WriteBehindStore
  readonly #clock: Clock
  /** When each was benched, so that a changed `bench_seconds` applies to those who sit there. */
  readonly #since = new Map<string, number>()

  constructor(store: WriteBehindStore, clock: Clock) {
    this.#store = store
    this.#clock = clock
  }

  async load(): Promise<void> {
    for await (const [identity, since] of this.#store.read<number>(PREFIX)) this.#since.set(identity, since)
  }

  add({ identity }: Relay): void {
    const now = this.#clock.now()
    this.#since.set(identity, now)
    this.#store.write(PREFIX + identity, now)
  }

  /** Unix milliseconds. Undefined if it is not benched. */
  until({ identity }: Relay, seconds: number): number | undefined {
    const until = (this.#since.get(identity) ?? -Infinity) + seconds * 1000
    return until > this.#clock.now() ? until : undefined
  }
}
