// One slot on one parent: builds, seals and bids, again and again, until the deadline.

import type { Outbox } from 'redoubt/archive'
import type { Envelope, NodeClient, Sidecar, SlotAttributes } from 'redoubt/ethereum'
import { FORKS, type JsonClient } from 'redoubt/ethereum'
import { CodedError, type Context, type Hex, reasonOf } from 'redoubt/module'
import type { Assertions } from '../assertions/start.js'
import type { ChainView } from '../chain-view.js'
import { touchesAny } from '../constraints/constrained-transaction.js'
import { type Obligations, obligationsOf } from '../constraints/obligations.js'
import type { GatewayPromises } from '../constraints/promises.js'
import { ConstraintWatch } from '../constraints/watch.js'
import type { BuiltBlock, BuiltTransaction } from '../engine/block-assembler.js'
import type { Engine } from '../engine/engine.js'
import type { NodeState } from '../engine/node-state.js'
import type { BuilderMetrics } from '../metrics.js'
import type { Pool } from '../orders/pool.js'
import { blockRecord } from '../records.js'
import type { Settings } from '../settings.js'
import { redactOrders } from './order-privacy.js'
import type { Relay } from './relays.js'
import { checkSealed, findCulprit } from './sealing.js'
import { type SlotSetup, setUpSlot } from './slot-setup.js'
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
  readonly client: JsonClient
  readonly promises: GatewayPromises
  readonly assertions: Assertions | undefined
  readonly outbox: Outbox
  coinbaseKey(): Uint8Array | undefined
  checkSidecar(sidecar: Sidecar, version: Sidecar['version']): Promise<Sidecar | undefined>
}

/** `terms` stands for the constraints that it was built under. */
type Bid = { readonly value: bigint; readonly orderIds: readonly string[]; readonly terms: string }

const termsOf = ({ required, demands }: Obligations): string => `${required.length}/${demands.flat().length}`

export class SlotJob {
  readonly event: SlotAttributes
  readonly #parts: BuilderParts
  /** The orders that the engine has. */
  readonly #sent = new Set<string>()
  /** Those on which the node and the simulation disagree. */
  readonly #banned = new Set<string>()
  readonly #sidecars = new Map<string, Promise<Sidecar | undefined>>()
  #watch: ConstraintWatch | undefined
  #obligations: { readonly version: number; readonly now: Obligations } | undefined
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
    const { context, metrics } = this.#parts
    let setup: SlotSetup | undefined
    let failure: { code: string; message: string } | undefined
    do {
      try {
        setup ??= await setUpSlot(this.#parts, this.event)
        const watch = await this.#watchFor(setup)
        const version = this.#version
        const isSettled = await this.#round(setup, await this.#obligationsOf(setup, watch))
        failure = undefined
        await this.#pause(PAUSE_MS.betweenRounds)
        while (isSettled && version === this.#version && this.#msLeft > 0) await this.#pause(this.#msLeft, true)
      } catch (error) {
        const code = String(Object(error).code ?? 'INTERNAL')
        const message =
          code.startsWith('NODE_') || code === 'INTERNAL' ? redactOrders(reasonOf(error)) : reasonOf(error)
        const isRoutine = code === 'NO_PROPOSER' || (this.#bid !== undefined && /not current head/.test(message))
        if (code !== failure?.code && !isRoutine)
          context.log.warn(`No new bid. ${message}`, { slot: this.event.slot, code })
        failure = { code, message }
        await this.#pause(PAUSE_MS.afterFailure)
      }
    } while (this.#msLeft > 0)
    this.#watch?.close()
    // A bid from before the constraints cannot win.
    const hasBid = this.#bid && failure?.code !== 'CONSTRAINTS_UNMET'
    metrics.slots.inc({ outcome: hasBid ? 'bid' : (failure?.code.toLowerCase().replaceAll('_', '-') ?? 'worthless') })
  }

  /** Each part only rises. */
  get #version(): number {
    return this.#parts.pool.version + this.#parts.promises.version + (this.#watch?.version ?? 0)
  }

  async #watchFor({ slot, duty, pubkey }: SlotSetup): Promise<ConstraintWatch> {
    const { context, client } = this.#parts
    this.#watch ??= new ConstraintWatch(context, client, { slot, proposer: duty.pubkey, receiver: pubkey }, () =>
      this.#wake(),
    )
    await this.#watch.firstLook
    return this.#watch
  }

  async #obligationsOf({ slot, fork }: SlotSetup, watch: ConstraintWatch): Promise<Obligations> {
    const { promises, checkSidecar } = this.#parts
    const version = promises.version + watch.version
    const convert = (sidecar: Sidecar): Promise<Sidecar | undefined> => {
      const key = Buffer.concat([...sidecar.commitments, ...sidecar.proofs]).toString('base64')
      const checking = this.#sidecars.get(key) ?? checkSidecar(sidecar, FORKS[fork].blobs.sidecarVersion)
      this.#sidecars.set(key, checking)
      checking.catch(() => this.#sidecars.delete(key))
      return checking
    }
    if (this.#obligations?.version !== version)
      this.#obligations = { version, now: await obligationsOf({ slot, watch, promises, convert }) }
    return this.#obligations.now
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
  async #round(setup: SlotSetup, obligations: Obligations): Promise<boolean> {
    const { context, engine, pool, metrics } = this.#parts
    const { required, laterSenders } = obligations
    const pooled = pool.ordersFor(setup.number).filter(({ id }) => !this.#banned.has(id))
    const orders = pooled.filter((order) => !touchesAny(order, laterSenders))
    const wanted = new Set(orders.map(({ id }) => id))
    pool.noteTrials(
      pooled.flatMap(({ id }) =>
        wanted.has(id) ? [] : [[id, { reason: "a sender's next nonce is promised to a later slot" }] as const],
      ),
    )
    const added = orders.filter(({ id }) => !this.#sent.has(id))
    const removed = [...this.#sent].filter((id) => !wanted.has(id))
    for (const id of removed) this.#sent.delete(id)
    for (const { id } of added) this.#sent.add(id)
    // Our own gateway's promises are kept even at a loss.
    const isOwed =
      context.settings.gateway !== undefined &&
      obligations.demands.flat().length > 0 &&
      this.#bid?.terms !== termsOf(obligations)
    const mustBid = isOwed || (this.#bid?.orderIds.some((id) => !wanted.has(id)) ?? false)
    const began = performance.now()
    const budgetMs = Math.max(ROUND_MS.first, Math.min(this.#budgetMs, this.#msLeft / 2))
    const { block, isComplete, trials } = await engine.build({ added, removed, budgetMs, required, mustBid })
    metrics.rounds.observe((performance.now() - began) / 1000)
    pool.noteTrials(trials)
    if (!isComplete) this.#budgetMs = Math.min(2 * this.#budgetMs, ROUND_MS.longest)
    const orderIds = [...new Set(block?.transactions.flatMap(({ orderId }) => orderId ?? []))]
    // A bid from before the constraints is worth nothing now, whatever it offered.
    const former = this.#bid?.terms === termsOf(obligations) ? this.#bid : { value: 0n, orderIds: [] }
    const isBetter =
      block &&
      (block.value > former.value || (block.value === former.value && orderIds.length > former.orderIds.length))
    if (!isBetter && !mustBid) pool.noteOutbid(orderIds)
    if (!block || !(isBetter || mustBid) || this.#msLeft <= 0) return isComplete
    return (await this.#offer(setup, block, orderIds, obligations)) && isComplete
  }

  /** False if the block had to be given up, and another is needed. */
  async #offer(
    setup: SlotSetup,
    block: BuiltBlock,
    orderIds: readonly string[],
    obligations: Obligations,
  ): Promise<boolean> {
    const { context, pool, assertions, outbox } = this.#parts
    const isCurrent = (): boolean => orderIds.every((id) => pool.get(id))
    const envelope = isCurrent() ? await this.#seal(setup, block, obligations) : undefined
    const submission = envelope && (await signSubmission(context, setup, envelope, block.value, obligations.demands))
    if (envelope)
      await assertions?.persistent.note(envelope.executionPayload.blockHash, {
        number: setup.number,
        writes: block.persistent,
      })
    // Checked last of all, so that no block leaves with an order whose cancellation has been acknowledged.
    if (!submission || !isCurrent()) return false
    const { blockHash, gasUsed } = envelope.executionPayload
    for (const relay of setup.relays())
      void relay.submit({
        ...submission,
        blockHash,
        value: block.value,
        isWanted: () => this.#msLeft > 0 && isCurrent(),
      })
    pool.noteBid(orderIds, this.#bid?.orderIds ?? [])
    this.#bid = { value: block.value, orderIds, terms: termsOf(obligations) }
    const facts = {
      transactions: block.transactions.length,
      gasUsed: Number(gasUsed),
      proven: block.isProven,
      constraints: obligations.demands.flat().length,
    }
    outbox.add(blockRecord(setup, envelope, block, facts.constraints))
    context.log.info('Bid', { slot: this.event.slot, blockHash, value: block.value, ...facts })
    return true
  }

  /** Undefined if an order was to blame for a failure, and has been left out. */
  async #seal({ seal, empty }: SlotSetup, block: BuiltBlock, obligations: Obligations): Promise<Envelope | undefined> {
    const { pool, context } = this.#parts
    const wrapped = new Map<Hex, Uint8Array>(
      block.transactions.flatMap(({ orderId }) => [...(pool.get(orderId ?? '')?.wrapped ?? [])]),
    )
    const sealList = (list: readonly BuiltTransaction[]): Promise<Envelope> =>
      seal(list.map(({ hash, raw }) => obligations.wrapped.get(hash) ?? wrapped.get(hash) ?? raw))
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
