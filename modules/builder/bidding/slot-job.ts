// One slot on one parent: builds, seals and bids, again and again, until the deadline.
import { CodedError, type Context, type Hex } from 'redoubt/module'
import type { SlotAttributes } from '../../ethereum/beacon-events.js'
import { reasonOf } from '../../ethereum/http/json-client.js'
import type { NodeClient } from '../../ethereum/json-rpc/client.js'
import type { Envelope } from '../../ethereum/payloads.js'
import type { ChainView } from '../chain-view.js'
import type { Engine } from '../engine/engine.js'
import type { NodeState } from '../engine/node-state.js'
import type { BuiltBlock, BuiltTransaction } from '../engine/workshop.js'
import type { BuilderMetrics } from '../metrics.js'
import type { Pool } from '../orders/pool.js'
import type { Settings } from '../settings.js'
import { withoutOrders } from './discretion.js'
import { type Opening, openSlot } from './opening.js'
import type { Relay } from './relays.js'
import { checkSealed, findCulprit } from './sealing.js'
import { signSubmission } from './submission.js'

/** The first round is short, so that a block is ready early. One that runs out of time doubles the next one's. */
const ROUND_MS = { first: 100, longest: 2000 } as const
const PAUSE_MS = { betweenRounds: 20, afterFailure: 200 } as const

export type BuilderParts = {
  readonly context: Context<Settings>
  readonly node: NodeClient
  readonly view: ChainView
  readonly state: NodeState
  readonly engine: Engine
  readonly pool: Pool
  readonly relays: readonly Relay[]
  readonly metrics: BuilderMetrics
  coinbaseKey(): Uint8Array | undefined
}

type Bid = { readonly value: bigint; readonly orderIds: readonly string[] }

export class SlotJob {
  readonly event: SlotAttributes
  readonly #parts: BuilderParts
  /** The orders that the engine has. */
  readonly #sent = new Set<string>()
  /** Those on which the node and the simulation disagree. */
  readonly #banned = new Set<string>()
  #bid: Bid | undefined
  #budgetMs: number = ROUND_MS.first
  #deadline: number
  #wake: () => void = () => {}

  /** `former` is an earlier job on the same slot and parent, whose bid still stands at the relays. */
  constructor(parts: BuilderParts, event: SlotAttributes, former: SlotJob | undefined) {
    if (former) this.#bid = former.#bid
    this.event = event
    this.#parts = parts
    this.#deadline = (event.timestamp ?? 0) * 1000 + parts.context.settings.deadline_ms
  }

  stop(): void {
    this.#deadline = 0
    this.#wake()
  }

  wake(): void {
    this.#wake()
  }

  /** It never rejects. Whatever fails is logged once, and tried again until the deadline. */
  async run(): Promise<void> {
    const { context, pool, metrics } = this.#parts
    let opening: Opening | undefined
    let failure: { code: string; message: string } | undefined
    do {
      try {
        opening ??= await openSlot(this.#parts, this.event)
        const version = pool.version
        const isSettled = await this.#round(opening)
        failure = undefined
        await this.#pause(PAUSE_MS.betweenRounds)
        while (isSettled && version === pool.version && this.#msLeft > 0) await this.#pause(this.#msLeft, true)
      } catch (error) {
        const code = String(Object(error).code ?? 'INTERNAL')
        const message =
          code.startsWith('NODE_') || code === 'INTERNAL' ? withoutOrders(reasonOf(error)) : reasonOf(error)
        const isRoutine = code === 'NO_PROPOSER' || (this.#bid !== undefined && /not current head/.test(message))
        if (code !== failure?.code && !isRoutine)
          context.log.warn(`No new bid. ${message}`, { slot: this.event.slot, code })
        failure = { code, message }
        await this.#pause(PAUSE_MS.afterFailure)
      }
    } while (this.#msLeft > 0)
    metrics.slots.inc({
      outcome: this.#bid ? 'bid' : (failure?.code.toLowerCase().replaceAll('_', '-') ?? 'worthless'),
    })
  }

  get #msLeft(): number {
    return this.#deadline - Date.now()
  }

  #pause(ms: number, endsOnChange = false): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.min(ms, this.#msLeft, 2 ** 30))
      this.#wake = () => (endsOnChange || this.#msLeft <= 0) && resolve(clearTimeout(timer))
    })
  }

  /** True if another round would give the same block. */
  async #round(opening: Opening): Promise<boolean> {
    const { engine, pool, metrics } = this.#parts
    const orders = pool.ordersFor(opening.number).filter(({ id }) => !this.#banned.has(id))
    const wanted = new Set(orders.map(({ id }) => id))
    const added = orders.filter(({ id }) => !this.#sent.has(id))
    const removed = [...this.#sent].filter((id) => !wanted.has(id))
    for (const id of removed) this.#sent.delete(id)
    for (const { id } of added) this.#sent.add(id)
    const mustBid = this.#bid?.orderIds.some((id) => !wanted.has(id)) ?? false
    const began = performance.now()
    const budgetMs = Math.max(ROUND_MS.first, Math.min(this.#budgetMs, this.#msLeft / 2))
    const { block, isComplete, trials } = await engine.build({ added, removed, budgetMs, mustBid })
    metrics.rounds.observe((performance.now() - began) / 1000)
    pool.noteTrials(trials)
    if (!isComplete) this.#budgetMs = Math.min(2 * this.#budgetMs, ROUND_MS.longest)
    const orderIds = [...new Set(block?.transactions.flatMap(({ orderId }) => orderId ?? []))]
    const former = this.#bid ?? { value: 0n, orderIds: [] }
    const isBetter =
      block &&
      (block.value > former.value || (block.value === former.value && orderIds.length > former.orderIds.length))
    if (!isBetter && !mustBid) pool.noteOutbid(orderIds)
    if (!block || !(isBetter || mustBid) || this.#msLeft <= 0) return isComplete
    return (await this.#offer(opening, block, orderIds)) && isComplete
  }

  /** False if the block had to be given up, and another is needed. */
  async #offer(opening: Opening, block: BuiltBlock, orderIds: readonly string[]): Promise<boolean> {
    const { context, pool } = this.#parts
    const isCurrent = (): boolean => orderIds.every((id) => pool.get(id))
    const envelope = isCurrent() ? await this.#seal(opening, block) : undefined
    const submission = envelope && (await signSubmission(context, opening, envelope, block.value))
    // Checked last of all, so that no block leaves with an order whose cancellation has been acknowledged.
    if (!submission || !isCurrent()) return false
    for (const relay of opening.relays())
      void relay.submit({ ...submission, isWanted: () => this.#msLeft > 0 && isCurrent() })
    pool.noteBid(orderIds, this.#bid?.orderIds ?? [])
    this.#bid = { value: block.value, orderIds }
    const { blockHash, gasUsed } = envelope.executionPayload
    const facts = { transactions: block.transactions.length, gasUsed: Number(gasUsed), proven: block.isProven }
    context.log.info('Bid', { slot: this.event.slot, blockHash, value: block.value, ...facts })
    return true
  }

  /** Undefined if an order was to blame for a failure, and has been left out. */
  async #seal({ seal, empty }: Opening, block: BuiltBlock): Promise<Envelope | undefined> {
    const { pool, context } = this.#parts
    const wrapped = new Map<Hex, Uint8Array>(
      block.transactions.flatMap(({ orderId }) => [...(pool.get(orderId ?? '')?.wrapped ?? [])]),
    )
    const sealList = (list: readonly BuiltTransaction[]): Promise<Envelope> =>
      seal(list.map(({ hash, raw }) => wrapped.get(hash) ?? raw))
    try {
      const envelope = await sealList(block.transactions)
      checkSealed(envelope, block, empty)
      return envelope
    } catch (error) {
      const isDisagreement =
        error instanceof CodedError && error.code !== 'NODE_UNAVAILABLE' && !/not current head/.test(error.message)
      const id = isDisagreement ? (await findCulprit(block.transactions, sealList))?.orderId : undefined
      if (id === undefined) throw error
      this.#banned.add(id)
      pool.noteTrials([[id, { reason: "the node does not run it as the builder's simulation does" }]])
      context.log.error('The node and the simulation disagree on an order, which is left out', {
        slot: this.event.slot,
      })
      return undefined
    }
  }
}
