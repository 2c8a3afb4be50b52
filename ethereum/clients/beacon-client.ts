import { setTimeout as sleep } from 'node:timers/promises'
import type { Hex, Log } from 'redoubt/module'
import * as z from 'zod'
import { fromHex } from '../../base/bytes.js'
import { reasonOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import { hexSchema } from '../../base/hex-schema.js'
import { logOnce } from '../../base/log-once.js'
import { parseWith, type Schema } from '../../runtime/module/schema.js'
import { SLOTS_PER_EPOCH } from '../forks/chains.js'
import { type HttpClient, urlUnder } from './http/http-client.js'

const TIMEOUT_MS = 5000
const RECONNECT_MS = 500
const MAX_EVENT_BYTES = 2 ** 20

/** What the next block must have, as a beacon node's `payload_attributes` event says. */
export type SlotAttributes = {
  readonly slot: number
  readonly parentHash: Hex
  readonly timestamp: number | undefined
  readonly prevRandao: Hex
  /** In the form of the consensus types. Amounts are gwei. */
  readonly withdrawals: { index: number; validatorIndex: number; address: Uint8Array; amount: bigint }[]
  readonly parentBeaconBlockRoot: Hex | undefined
}

const whole = z.coerce.number().int().nonnegative()

const withdrawalSchema = z
  .object({ index: whole, validator_index: whole, address: hexSchema(20), amount: z.coerce.bigint().pipe(z.uint64()) })
  .transform(({ index, validator_index, address, amount }) => ({
    index,
    validatorIndex: validator_index,
    address: fromHex(address),
    amount,
  }))

// `suggested_fee_recipient` is not read: some nodes send 32 zero bytes, and a builder pays the registered one.
const eventSchema = z
  .object({
    proposal_slot: whole,
    parent_block_hash: hexSchema(32),
    payload_attributes: z.object({
      timestamp: whole.optional(),
      prev_randao: hexSchema(32),
      withdrawals: z.array(withdrawalSchema),
      parent_beacon_block_root: hexSchema(32).optional(),
    }),
  })
  .transform(
    ({ proposal_slot, parent_block_hash, payload_attributes: given }): SlotAttributes => ({
      slot: proposal_slot,
      parentHash: parent_block_hash,
      timestamp: given.timestamp,
      prevRandao: given.prev_randao,
      withdrawals: given.withdrawals,
      parentBeaconBlockRoot: given.parent_beacon_block_root,
    }),
  )

const dutiesSchema = z.array(z.object({ slot: whole, pubkey: hexSchema(48) })).max(SLOTS_PER_EPOCH)

/**
 * A beacon node's API. Each reply is checked, and one that does not fit rejects with `REPLY_INVALID`.
 *
 * @example
 * const beacon = new BeaconClient('http://127.0.0.1:5052', new HttpClient(context.network))
 * const { genesis_time } = await beacon.get('/eth/v1/beacon/genesis', z.object({ genesis_time: z.coerce.number() }))
 * beacon.followAttributes(context.log, ({ slot, parentHash }) => context.log.info('Next', { slot, parentHash }))
 */
export class BeaconClient {
  readonly #url: string
  readonly #http: HttpClient

  constructor(url: string, http: HttpClient) {
    this.#url = url
    this.#http = http
  }

  /** The `data` of any route's reply, as `schema` parses it. */
  async get<Data>(route: string, schema: Schema<Data>, timeoutMs: number = TIMEOUT_MS): Promise<Data> {
    const reply = await this.#http.request(urlUnder(this.#url, route), { timeoutMs })
    return parseWith(schema, fieldOf(reply, 'data'), `The beacon node's ${route}: data`, 'REPLY_INVALID')
  }

  /** Who proposes each slot of an epoch. */
  proposerDuties(epoch: number): Promise<{ slot: number; pubkey: Hex }[]> {
    return this.get(`/eth/v1/validator/duties/proposer/${epoch}`, dutiesSchema)
  }

  /** Follows the `payload_attributes` events until `close`, and opens the stream again whenever it breaks. */
  followAttributes(log: Pick<Log, 'warn'>, take: (event: SlotAttributes) => void): { close(): void } {
    const url = urlUnder(this.#url, '/eth/v1/events?topics=payload_attributes')
    const closing = new AbortController()
    const { signal } = closing
    const outage = logOnce((problem) => log.warn(`The beacon node's events are not coming: ${problem}`))
    const onData = (json: string): void => {
      try {
        take(eventSchema.parse(fieldOf(JSON.parse(json), 'data')))
      } catch (error) {
        log.warn(`An event of the beacon node cannot be read: ${reasonOf(error)}`)
      }
    }
    const follow = async (): Promise<void> => {
      while (!signal.aborted) {
        try {
          await this.#http.events(url, { maxBytes: MAX_EVENT_BYTES, signal }, onData)
          outage.clear()
        } catch (error) {
          if (!signal.aborted) outage.report(reasonOf(error))
        }
        await sleep(RECONNECT_MS)
      }
    }
    void follow()
    return { close: () => closing.abort() }
  }
}
