// One slot on one parent: builds, seals and bids, again and again, until the deadline.

import type { Outbox } from 'redoubt/archive'
import type { EngineEnvelope, SlotAttributes } from 'redoubt/ethereum'
import { CodedError, type Context, codeOf, type Hex, logOnce, reasonOf } from 'redoubt/module'
import type { SignerClient } from 'redoubt/signer'
import type { PersistentStorage } from '../assertions/persistent-storage.js'
import { touchesAny } from '../constraints/constrained-transaction.js'
import type { Obligations, SlotObligations } from '../constraints/obligations.js'
import type { BuiltBlock, BuiltTransaction } from '../engine/block-assembler.js'
import type { Engine } from '../engine/engine.js'
import type { BuilderMetrics } from '../metrics.js'
import { hasHeadMoved, isNodeFailure } from '../node-failures.js'
import type { Order } from '../orders/order.js'
import type { Pool } from '../orders/pool.js'
import { blockRecord } from '../records.js'
import type { Settings } from '../settings.js'
import { redactOrders } from './order-privacy.js'
import { checkSealed, findCulprit } from './sealing.js'
import type { SlotSetup } from './slot-setup.js'
import { signSubmission } from './submission.js'

/** The first round is short, so that a block is ready early. One that runs out of time doubles the next one's. */
const ROUND_MS = { first: 100, longest: 2000 } as const
const PAUSE_MS = { betweenRounds: 20, afterFailure: 200 } as const

export type JobParts = Pick<Context, 'clock' | 'log'> & {
  readonly settings: Pick<Settings, 'deadline_ms' | 'gateway'>
  readonly engine: Pick<Engine, 'build'>
  readonly pool: Pool
  readonly signer: Pick<SignerClient, 'signBid'>
  readonly persistent: PersistentStorage | undefined
  readonly metrics: Pick<BuilderMetrics, 'slots' | 'rounds'>
  readonly outbox: Outbox
  setUp(event: SlotAttributes): Promise<SlotSetup>
  watchObligations(setup: SlotSetup, onChange: () => void): SlotObligations
  /** Hears why a slot's fork keeps it from being bid, and undefined for each bid. */
  onForkProblem(problem: string | undefined): void
}

type Failure = { readonly code: string; readonly message: string }

/** `terms` stands for the constraints that it was built under. */
type Bid = { readonly value: bigint; readonly orderIds: readonly string[]; readonly terms: string }

const termsOf = ({ required, demands }: Obligations): string => `${required.length}/${demands.flat().length}`

export class SlotJob {
  readonly event: SlotAttributes
  readonly #parts: JobParts
  /** The orders that the engine has. */
  readonly #sent = new Set<string>()
  /** Those on which the node and the simulation disagree. */
  readonly #banned = new Set<string>()
  /** It logs a failure's message when its code changes. */
  readonly #failures = logOnce((code) =>
    this.#parts.log.warn(`No new bid. ${this.#failure?.message}`, { slot: this.event.slot, code }),
  )
  /** Of the last round. */
  #failure: Failure | undefined
  #setup: SlotSetup | undefined
  #obligations: SlotObligations | undefined
  #bid: Bid | undefined
  #budgetMs: number = ROUND_MS.first
  #deadline: number
  #wake: () => void = () => {}

  /** `former` is an earlier job on the same slot and parent, whose bid still stands at the relays. */
  constructor(parts: JobParts, event: SlotAttributes, former: SlotJob | undefined) {
    if (former) this.#bid = former.#bid
    this.event = event
    this.#parts = parts
    this.#deadline = (event.timestamp ?? 0) * 1000 + parts.settings.deadline_ms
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
    const { clock, metrics } = this.#parts
    const ended = new AbortController()
    clock.until(this.#deadline, { signal: ended.signal }).then(
      () => this.stop(),
      () => {},
    )
    do {
      await this.#step().catch((error: unknown) => {
        this.#fail(error)
        return this.#pause(PAUSE_MS.afterFailure)
      })
    } while (this.#msLeft > 0)
    ended.abort()
    this.#obligations?.close()
    metrics.slots.inc({ outcome: this.#outcome })
  }

  /** One round, and then the wait until another could give a different block. */
  async #step(): Promise<void> {
    const { pool, setUp, watchObligations } = this.#parts
    this.#setup ??= await setUp(this.event)
    this.#obligations ??= watchObligations(this.#setup, () => this.#wake())
    const obligations = this.#obligations
    await obligations.firstLook
    // Both parts only rise.
    const version = (): number => pool.version + obligations.version
    const builtAt = version()
    const isSettled = await this.#round(this.#setup, await obligations.current())
    this.#failure = undefined
    this.#failures.clear()
    await this.#pause(PAUSE_MS.betweenRounds)
    while (isSettled && builtAt === version() && this.#msLeft > 0) await this.#pause(this.#msLeft, true)
  }

  #fail(error: unknown): void {
    const code = codeOf(error) ?? 'INTERNAL'
    const mayQuoteOrders = isNodeFailure(error) || code === 'INTERNAL'
    const message = mayQuoteOrders ? redactOrders(reasonOf(error)) : reasonOf(error)
    this.#failure = { code, message }
    const isRoutine = code === 'NO_PROPOSER' || (this.#bid !== undefined && hasHeadMoved(error))
    if (code === 'FORK_UNSUPPORTED') this.#parts.onForkProblem(message)
    else if (!isRoutine) this.#failures.report(code)
  }

  get #outcome(): string {
    // A bid from before the constraints cannot win.
    if (this.#bid && this.#failure?.code !== 'CONSTRAINTS_UNMET') return 'bid'
    return this.#failure?.code.toLowerCase().replaceAll('_', '-') ?? 'worthless'
  }

  get #msLeft(): number {
    return this.#deadline - this.#parts.clock.now()
  }

  #pause(ms: number, endsOnChange = false): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, Math.min(ms, this.#msLeft, 2 ** 30))
      this.#wake = () => (endsOnChange || this.#msLeft <= 0) && resolve(clearTimeout(timer))
    })
  }

  /** True if another round would give the same block. */
  async #round(setup: SlotSetup, obligations: Obligations): Promise<boolean> {
    const { settings, engine, pool, metrics } = this.#parts
    const { required, laterSenders } = obligations
    const { added, removed } = this.#changesFor(setup.number, laterSenders)
    // Our own gateway's promises are kept even at a loss.
    const isOwed =
      settings.gateway !== undefined &&
      obligations.demands.flat().length > 0 &&
      this.#bid?.terms !== termsOf(obligations)
    const mustBid = isOwed || (this.#bid?.orderIds.some((id) => !this.#sent.has(id)) ?? false)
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

  /** What the engine must add and remove to have the orders that may go in this block. */
  #changesFor(block: bigint, laterSenders: ReadonlySet<Hex>): { added: Order[]; removed: string[] } {
    const { pool } = this.#parts
    const pooled = pool.ordersFor(block).filter(({ id }) => !this.#banned.has(id))
    const orders = pooled.filter((order) => !touchesAny(order, laterSenders))
    const wanted = new Set(orders.map(({ id }) => id))
    const heldBack = pooled.filter(({ id }) => !wanted.has(id))
    pool.noteLeftOut(heldBack, "a sender's next nonce is promised to a later slot")
    const added = orders.filter(({ id }) => !this.#sent.has(id))
    const removed = [...this.#sent].filter((id) => !wanted.has(id))
    for (const id of removed) this.#sent.delete(id)
    for (const { id } of added) this.#sent.add(id)
    return { added, removed }
  }

  /** False if the block had to be given up, and another is needed. */
  async #offer(
    setup: SlotSetup,
    block: BuiltBlock,
    orderIds: readonly string[],
    obligations: Obligations,
  ): Promise<boolean> {
    const { log, pool, signer, persistent, outbox, onForkProblem } = this.#parts
    const isCurrent = (): boolean => orderIds.every((id) => pool.get(id))
    const envelope = isCurrent() ? await this.#seal(setup, block, obligations) : undefined
    const submission = envelope && (await signSubmission(signer, setup, envelope, block.value, obligations.demands))
    if (envelope)
      await persistent?.note(envelope.executionPayload.blockHash, {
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
    log.info('Bid', { slot: this.event.slot, blockHash, value: block.value, ...facts })
    onForkProblem(undefined)
    return true
  }

  /** Undefined if an order was to blame for a failure, and has been left out. */
  async #seal(
    { seal, empty }: SlotSetup,
    block: BuiltBlock,
    obligations: Obligations,
  ): Promise<EngineEnvelope | undefined> {
    const { pool, log } = this.#parts
    const wrapped = new Map<Hex, Uint8Array>(
      block.transactions.flatMap(({ orderId }) => [...(pool.get(orderId ?? '')?.wrapped ?? [])]),
    )
    const sealList = (list: readonly BuiltTransaction[]): Promise<EngineEnvelope> =>
      seal(list.map(({ hash, raw }) => obligations.wrapped.get(hash) ?? wrapped.get(hash) ?? raw))
    try {
      const envelope = await sealList(block.transactions)
      checkSealed(envelope, block, empty)
      return envelope
    } catch (error) {
      const isDisagreement = error instanceof CodedError && error.code !== 'NODE_UNAVAILABLE' && !hasHeadMoved(error)
      const id = isDisagreement ? (await findCulprit(block.transactions, sealList))?.orderId : undefined
      if (id === undefined) throw error
      this.#banned.add(id)
      pool.noteLeftOut([{ id }], "the node does not run it as the builder's simulation does")
      log.error('The node and the simulation disagree on an order, which is left out', {
        slot: this.event.slot,
      })
      return undefined
    }
  }
}
