// The relays that the builder submits to.

import { setTimeout as sleep } from 'node:timers/promises'
import type { Outbox } from 'redoubt/archive'
import { excerpt, hexOf, type JsonClient, MEDIA_TYPES, ROUTES, routeUnder } from 'redoubt/ethereum'
import type { Hex, Log } from 'redoubt/module'
import { reasonOf } from 'redoubt/module'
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
        fee_recipient: hexOf(20),
        gas_limit: z.coerce.bigint(),
        timestamp: z.coerce.number(),
        pubkey: hexOf(48),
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
type Failure = { readonly problem: string; readonly mayPass: boolean }
type Parts = {
  readonly client: JsonClient
  readonly log: Log
  readonly metrics: BuilderMetrics
  readonly outbox: Outbox
}

export class Relay {
  readonly id: string
  readonly #url: string
  readonly #takesProofs: boolean
  readonly #parts: Parts
  #duties = new Map<number, Duty>()
  #askedAt = -Infinity
  #asking: Promise<void> | undefined
  #next: Queued | undefined
  #isSending = false
  #complaints = new Map<string, string | undefined>()

  constructor({ id, url, constraints }: Settings['relays'][number], parts: Parts) {
    this.id = id ?? new URL(url).host
    this.#url = url
    this.#takesProofs = constraints !== undefined
    this.#parts = parts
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
      const { problem, mayPass } =
        (await this.#post(next).catch((error) => ({ problem: reasonOf(error), mayPass: true }))) ?? {}
      const { slot, blockHash, value } = next
      const detail = problem && redactOrders(problem)
      const relay = this.id
      const outcome = problem ? 'failed' : 'ok'
      this.#parts.metrics.submissions.inc({ relay, result: outcome })
      this.#parts.outbox.add({
        table: 'bids',
        slot,
        relay,
        outcome,
        detail,
        block_hash: blockHash,
        value: String(value),
      })
      this.#complain('A relay did not take a block', detail && `${detail} (slot ${slot})`)
      if (!mayPass || this.#next) continue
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
        ? [ROUTES.blocks, withProofs, MEDIA_TYPES.json]
        : ['/relay/v1/builder/blocks', plain, MEDIA_TYPES.ssz]
    const url = routeUnder(this.#url, `${route}?cancellations=1`)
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
      : { problem: excerpt(reply), mayPass: reply.status === 429 || reply.status >= 500 }
  }

  async #askDuties(): Promise<void> {
    const what = "A relay's proposers cannot be read"
    try {
      const reply = await this.#parts.client.request(routeUnder(this.#url, '/relay/v1/builder/validators'), DUTIES)
      const duties = dutiesSchema.parse(reply ?? []).map(({ slot, entry: { message } }) => {
        const { fee_recipient: feeRecipient, gas_limit: gasLimit, pubkey, timestamp } = message
        return [slot, { feeRecipient, gasLimit, pubkey, timestamp }] as const
      })
      this.#duties = new Map(duties)
      this.#complain(what, undefined)
    } catch (error) {
      this.#complain(what, reasonOf(error))
    }
  }

  /** Says a thing once, until it changes. */
  #complain(what: string, problem: string | undefined): void {
    if (problem && problem !== this.#complaints.get(what))
      this.#parts.log.warn(`${what}: ${problem}`, { relay: this.id })
    this.#complaints.set(what, problem)
  }
}

/** The terms that most relays hold for a slot's proposer, the newest in a tie, and those relays. */
export function agreedDuty(relays: readonly Relay[], slot: number): { duty: Duty; relays: Relay[] } | undefined {
  const groups = new Map<string, { duty: Duty; relays: Relay[] }>()
  for (const relay of relays) {
    const duty = relay.duty(slot)
    if (!duty || duty.timestamp > Date.now() / 1000 + FUTURE_SECONDS) continue
    const terms = [duty.pubkey, duty.feeRecipient, duty.gasLimit].join()
    groups.set(terms, { duty, relays: [...(groups.get(terms)?.relays ?? []), relay] })
  }
  return [...groups.values()].sort(
    (a, b) => b.relays.length - a.relays.length || b.duty.timestamp - a.duty.timestamp,
  )[0]
}
