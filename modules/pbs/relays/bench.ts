import type { Ledger } from '../ledger.js'
import type { Relay } from './relay.js'

const PREFIX = 'bench/'

/** The relays that won and then withheld. They are not asked for bids until their time is up. */
export class Bench {
  readonly #ledger: Ledger
  /** When each was benched, so that a changed `bench_seconds` applies to those who sit there. */
  readonly #since = new Map<string, number>()

  constructor(ledger: Ledger) {
    this.#ledger = ledger
  }

  async load(): Promise<void> {
    for await (const [identity, since] of this.#ledger.read<number>(PREFIX)) this.#since.set(identity, since)
  }

  add({ identity }: Relay): void {
    this.#since.set(identity, Date.now())
    this.#ledger.write(PREFIX + identity, Date.now())
  }

  /** Unix milliseconds. Undefined if it is not benched. */
  until({ identity }: Relay, seconds: number): number | undefined {
    const until = (this.#since.get(identity) ?? -Infinity) + seconds * 1000
    return until > Date.now() ? until : undefined
  }
}
