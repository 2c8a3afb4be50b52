// Who proposes the slots to come, and how far the chain has got.
import type { Context, Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf } from '../../base/hex-schema.js'
import type { TimedChain } from '../forks/chains.js'
import { followAttributes, type SlotAttributes } from './beacon-events.js'
import { type JsonClient, routeUnder } from './http/json-client.js'

const EPOCH_SLOTS = 32
const TIMEOUT_MS = 5000

const dutiesSchema = z.object({
  data: z.array(z.object({ pubkey: hexOf(48), slot: z.coerce.number().int() })).max(EPOCH_SLOTS),
})

type Settings = { readonly chain: TimedChain; readonly beacon_url: string }

export class Lookahead {
  /** The slot that the beacon node last said is being built for. */
  announced: SlotAttributes | undefined
  readonly #context: Pick<Context<Settings>, 'settings' | 'clock'>
  readonly #client: JsonClient
  #proposers = new Map<number, Hex>()

  constructor(
    context: Pick<Context<Settings>, 'settings' | 'clock' | 'log'>,
    client: JsonClient,
    onAnnounced: () => void,
  ) {
    this.#context = context
    this.#client = client
    followAttributes(context.settings.beacon_url, client, context.log, (event) => {
      this.announced = event
      onAnnounced()
    })
  }

  /** The latest slot that has begun. A chain whose slots end by hand is ahead of its clock. */
  get current(): number {
    const { clock, settings } = this.#context
    return Math.max(clock.slot(settings.chain), (this.announced?.slot ?? 0) - 1)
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
    const epoch = Math.max(0, Math.floor(this.current / EPOCH_SLOTS))
    const read = async (which: number): Promise<(readonly [number, Hex])[]> => {
      const url = routeUnder(this.#context.settings.beacon_url, `/eth/v1/validator/duties/proposer/${which}`)
      const { data } = dutiesSchema.parse(await this.#client.request(url, { timeoutMs: TIMEOUT_MS }))
      return data.map(({ slot, pubkey }) => [slot, pubkey] as const)
    }
    const [now, next] = await Promise.all([read(epoch), read(epoch + 1).catch(() => [])])
    this.#proposers = new Map([
      ...[...this.#proposers].filter(([slot]) => slot >= epoch * EPOCH_SLOTS),
      ...now,
      ...next,
    ])
  }
}
