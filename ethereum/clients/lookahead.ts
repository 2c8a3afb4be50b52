import type { Clock, Context, Hex } from 'redoubt/module'
import { SLOTS_PER_EPOCH, type TimedChain } from '../forks/chains.js'
import type { BeaconClient, SlotAttributes } from './beacon-client.js'

/**
 * Who proposes the slots to come, and how far the chain has got. It follows the beacon node's events for as long as the
 * module runs, and reads the proposers at each `refresh`.
 *
 * @example
 * const beacon = new BeaconClient('http://127.0.0.1:5052', new HttpClient(context.network))
 * const lookahead = new Lookahead(context, timedChainSchema.parse('hoodi'), beacon)
 * await lookahead.refresh()
 * for (const [slot, proposer] of lookahead.upcoming) context.log.info('Duty', { slot, proposer })
 */
export class Lookahead {
  readonly #clock: Clock
  readonly #chain: TimedChain
  readonly #beacon: BeaconClient
  #announced: SlotAttributes | undefined
  #proposers = new Map<number, Hex>()

  constructor(
    { clock, log }: Pick<Context, 'clock' | 'log'>,
    chain: TimedChain,
    beacon: BeaconClient,
    onAnnounced?: () => void,
  ) {
    this.#clock = clock
    this.#chain = chain
    this.#beacon = beacon
    beacon.followAttributes(log, (event) => {
      this.#announced = event
      onAnnounced?.()
    })
  }

  /** The slot that the beacon node last said is being built for. */
  get announced(): SlotAttributes | undefined {
    return this.#announced
  }

  /** The latest slot that has begun. A chain whose slots end by hand is ahead of its clock. */
  get current(): number {
    return Math.max(this.#clock.slot(this.#chain), (this.#announced?.slot ?? 0) - 1)
  }

  /** By slot, in order. */
  get upcoming(): [slot: number, proposer: Hex][] {
    const { current } = this
    return [...this.#proposers].filter(([slot]) => slot > current).sort(([a], [b]) => a - b)
  }

  proposerOf(slot: number): Hex | undefined {
    return this.#proposers.get(slot)
  }

  /** Reads this epoch and the next, whose proposers can still change. Not every node tells the next. */
  async refresh(): Promise<void> {
    const epoch = Math.max(0, Math.floor(this.current / SLOTS_PER_EPOCH))
    const duties = await Promise.all([
      this.#beacon.proposerDuties(epoch),
      this.#beacon.proposerDuties(epoch + 1).catch(() => []),
    ])
    this.#proposers = new Map([...this.#proposers].filter(([slot]) => slot >= epoch * SLOTS_PER_EPOCH))
    for (const { slot, pubkey } of duties.flat()) this.#proposers.set(slot, pubkey)
  }
}
