// The relays that the builder submits to.

import { setTimeout as sleep } from 'node:timers/promises'
import type { Outbox } from 'redoubt/archive'
import { apiEncoding, CONSTRAINTS_ROUTES, describeReply, type HttpClient, hexSchema, urlUnder } from 'redoubt/ethereum'
import { type Hex, type Log, type LogOnce, logOnce, reasonOf } from 'redoubt/module'
import * as z from 'zod'
import type { BuilderMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import { redactOrders } from './order-privacy.js'

const DUTIES = { timeoutMs: 2000, freshMs: 30_000, retryMs: 500 } as const
const FUTURE_SECONDS = 10
const SUBMIT = { timeoutMs: 4000, retryMs: 250, replyBytes: 64 * 2 ** 10 } as const

const dutiesSchema = z.array(
  z.object({
    slot: z.coerce.number(),
    entry: z.object({
      message: z.object({
        fee_recipient: hexSchema(20),
        gas_limit: z.coerce.bigint(),
        timestamp: z.coerce.number(),
        pubkey: hexSchema(48),
      }),
    }),
  }),
)

export type Duty = {
  readonly feeRecipient: Hex
  readonly gasLimit: bigint
  readonly pubkey: Hex
  readonly timestamp: number
}
/** `withProofs` is the same block for a relay with the Constraints API, if its slot has constraints. */
export type Sendable = {
  readonly slot: number
  readonly fork: string
  readonly body: Uint8Array
  readonly withProofs?: Uint8Array | undefined
}

/** `isWanted` turns false when the slot ends, or an order in the block is withdrawn. */
type Queued = Sendable & { readonly blockHash: Hex; readonly value: bigint; isWanted(): boolean }
type Failure = { readonly problem: string; readonly isTemporary: boolean }
type Parts = {
  readonly client: HttpClient
  readonly log: Log
  readonly submissions: BuilderMetrics['submissions']
  readonly outbox: Outbox
}

export class Relay {
  readonly id: string
  readonly #url: string
  readonly #takesProofs: boolean
  readonly #parts: Parts
  readonly #submitOutage: LogOnce
  readonly #dutiesOutage: LogOnce
  #duties = new Map<number, Duty>()
  #askedAt = -Infinity
  #asking: Promise<void> | undefined
  #next: Queued | undefined
  #isSending = false

  constructor({ id, url, constraints }: Settings['relays'][number], parts: Parts) {
    this.id = id ?? new URL(url).host
    this.#url = url
    this.#takesProofs = constraints !== undefined
    this.#parts = parts
    const warning = (what: string): LogOnce =>
      logOnce((problem) => parts.log.warn(`${what}: ${problem}`, { relay: this.id }))
    this.#submitOutage = warning('A relay did not take a block')
    this.#dutiesOutage = warning("A relay's proposers cannot be read")
  }

  /** What is known now. It asks again in the background when that is old or lacks the slot. */
  duty(slot: number): Duty | undefined {
    const duty = this.#duties.get(slot)
    if (!this.#asking && performance.now() - this.#askedAt > (duty ? DUTIES.freshMs : DUTIES.retryMs)) {
      this.#asking = this.#askDuties().finally(() => {
        this.#asking = undefined
        this.#askedAt = performance.now()
      })
    }
    return duty
  }

  /** One at a time and only the latest, since under cancellation the last to arrive is the one that stands. */
  async submit(block: Queued): Promise<void> {
    this.#next = block
    if (this.#isSending) return
    this.#isSending = true
    for (let next = this.#take(); next; next = this.#take()) {
      if (!next.isWanted()) continue
      const failure = await this.#post(next).catch((error) => ({ problem: reasonOf(error), isTemporary: true }))
      this.#record(next, failure && redactOrders(failure.problem))
      if (!failure?.isTemporary || this.#next) continue
      // Until it arrives, the relay serves the block before, which may hold a cancelled bundle.
      this.#next = next
      await sleep(SUBMIT.retryMs)
    }
    this.#isSending = false
  }

  #take(): Queued | undefined {
    const next = this.#next
    this.#next = undefined
    return next
  }

  async #post({ fork, body: plain, withProofs }: Sendable): Promise<Failure | undefined> {
    const [route, body, type] =
      this.#takesProofs && withProofs
        ? [CONSTRAINTS_ROUTES.blocks, withProofs, apiEncoding.mediaTypes.json]
        : ['/relay/v1/builder/blocks', plain, apiEncoding.mediaTypes.ssz]
    const url = urlUnder(this.#url, `${route}?cancellations=1`)
    const reply = await this.#parts.client.upstream(url).send({
      method: 'POST',
      path: url.pathname + url.search,
      body,
      maxBytes: SUBMIT.replyBytes,
      headers: { 'content-type': type, 'eth-consensus-version': fork },
      deadline: performance.now() + SUBMIT.timeoutMs,
    })
    return reply.status < 300
      ? undefined
      : { problem: describeReply(reply), isTemporary: reply.status === 429 || reply.status >= 500 }
  }

  async #askDuties(): Promise<void> {
    try {
      const reply = await this.#parts.client.request(urlUnder(this.#url, '/relay/v1/builder/validators'), DUTIES)
      const duties = dutiesSchema.parse(reply ?? []).map(({ slot, entry: { message } }) => {
        const { fee_recipient: feeRecipient, gas_limit: gasLimit, pubkey, timestamp } = message
        return [slot, { feeRecipient, gasLimit, pubkey, timestamp }] as const
      })
      this.#duties = new Map(duties)
      this.#dutiesOutage.clear()
    } catch (error) {
      this.#dutiesOutage.report(reasonOf(error))
    }
  }

  #record({ slot, blockHash, value }: Queued, problem: string | undefined): void {
    const { submissions, outbox } = this.#parts
    const outcome = problem ? 'failed' : 'ok'
    submissions.inc({ relay: this.id, result: outcome })
    outbox.add({
      table: 'bids',
      slot,
      relay: this.id,
      outcome,
      detail: problem,
      block_hash: blockHash,
      value: String(value),
    })
    if (problem) this.#submitOutage.report(`${problem} (slot ${slot})`)
    else this.#submitOutage.clear()
  }
}

/** The terms that most relays hold for a slot's proposer, the newest in a tie, and those relays. */
export function agreedDuty(
  relays: readonly Relay[],
  slot: number,
  nowMs: number,
): { duty: Duty; relays: Relay[] } | undefined {
  const groups = new Map<string, { duty: Duty; relays: Relay[] }>()
  for (const relay of relays) {
    const duty = relay.duty(slot)
    if (!duty || duty.timestamp > nowMs / 1000 + FUTURE_SECONDS) continue
    const terms = [duty.pubkey, duty.feeRecipient, duty.gasLimit].join()
    groups.set(terms, { duty, relays: [...(groups.get(terms)?.relays ?? []), relay] })
  }
  return [...groups.values()].sort(
    (a, b) => b.relays.length - a.relays.length || b.duty.timestamp - a.duty.timestamp,
  )[0]
}
