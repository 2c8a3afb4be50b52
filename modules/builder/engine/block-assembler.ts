// One slot's blocks. Each round values the new orders alone on the parent's state, and then fills a block afresh.

import { CodedError, codeOf, type Hex } from 'redoubt/module'
import { isPersistent } from '../assertions/assertion-set.js'
import type { AssertionChecker } from '../assertions/checker.js'
import type { PersistentWrites } from '../assertions/persistent-storage.js'
import { bloomOf } from '../evm/bloom.js'
import type { BlockEnv, Executor } from '../evm/executor.js'
import { type Key, type Parent, State, slotKey } from '../evm/state.js'
import { type Rank, Ranking } from '../ordering/ranking.js'
import { PriorityUpdates } from '../ordering/updates.js'
import { type Order, timingProblem } from '../orders/order.js'
import type { Trial } from '../orders/pool.js'
import type { Settings } from '../settings.js'
import { placeConstraints, type RequiredTransaction } from './constraint-placement.js'
import { type Add, Draft, type SlotContext } from './draft.js'
import { fill, nonceProblem, type Valued } from './fill.js'
import { withReadAhead } from './read-ahead.js'
import { costOf, measureProof, type Prover, reserveFor, type SettlementTerms, settle } from './settlement.js'

/** Orders whose accounts are asked for in one go. */
const PREFETCH_ORDERS = 256
const PREFETCH_KEYS_OF_ORDER = 32

export type BuildSettings = Pick<
  Settings,
  | 'sort'
  | 'funders'
  | 'order_ms'
  | 'subsidy_eth'
  | 'margin_percent'
  | 'allow_unproven_blocks'
  | 'promise_or_assertion'
  | 'ordering'
>

export type SlotPlan = BuildSettings & {
  readonly env: BlockEnv
  readonly parentBeaconBlockRoot: Hex
  readonly maxBlobs: number
  readonly coinbaseKey: Uint8Array
  readonly feeRecipient: Hex
  readonly prover: Omit<Prover, 'prove'> | undefined
}

/** What an assembler leaves to others: signing a proof, ranking orders, and holding transactions to assertions. */
export type AssemblerServices = {
  readonly prove: Prover['prove']
  readonly rank: Rank
  readonly checker: AssertionChecker | undefined
}

export type Round = {
  readonly added: readonly Order[]
  readonly removed: readonly string[]
  readonly budgetMs: number
  readonly required?: readonly RequiredTransaction[] | undefined
  /** A block is wanted even at a loss, to take the place of one that holds a withdrawn order. */
  readonly mustBid: boolean
}

export type BuiltTransaction = {
  readonly hash: Hex
  readonly raw: Uint8Array
  readonly orderId: string | undefined
  readonly gas: bigint
}

export type BuiltBlock = {
  /** Each with the gas that has been used up to and including it. */
  readonly transactions: readonly BuiltTransaction[]
  readonly value: bigint
  readonly tips: bigint
  readonly logsBloom: Hex
  readonly isProven: boolean
  /** What it puts in assertions' persistent storage. */
  readonly persistent: PersistentWrites
}

export type Built = {
  /** Undefined if it would be worth nothing. */
  readonly block: BuiltBlock | undefined
  /** False if the time ran out before every order had been tried. */
  readonly isComplete: boolean
  /** Those that differ from the last round's. */
  readonly trials: readonly (readonly [id: string, Trial])[]
}

export class BlockAssembler {
  readonly #plan: SlotPlan
  readonly #slot: SlotContext
  readonly #base: Parent
  readonly #executors: readonly Executor[]
  readonly #ranking: Ranking | undefined
  readonly #updates = new PriorityUpdates((order, trial) => this.#report(order, trial))
  readonly #add: Add = (draft, order) => this.#updates.add(draft, order)
  /** All but the priority updates. */
  readonly #orders = new Map<string, Order>()
  readonly #freshUpdates = new Map<string, Order>()
  readonly #fresh = new Map<string, Order>()
  readonly #ready = new Map<string, Valued>()
  readonly #waiting = new Map<string, Order>()
  readonly #trials = new Map<string, Trial>()
  readonly #changed = new Set<string>()
  #terms!: SettlementTerms

  static async open(
    plan: SlotPlan,
    chainState: Parent,
    executors: readonly Executor[],
    services: AssemblerServices,
  ): Promise<BlockAssembler> {
    const { prove, checker } = services
    const parent = checker?.withVirtualKeys(chainState) ?? chainState
    const { env, feeRecipient, prover } = plan
    const opened = new State(parent)
    await executors[0]?.openBlock(opened, env, plan.parentBeaconBlockRoot)
    const base: Parent = { peek: (key) => opened.changes.get(key) ?? parent.peek(key), load: (key) => parent.load(key) }
    const assembler = new BlockAssembler(plan, base, executors, services)
    const draft = assembler.#draft()
    const proofDraft = new Draft(assembler.#slot, new State(withReadAhead(base)), executors[0] as Executor)
    const payoutGas = await draft.paymentGas(feeRecipient, 1n)
    if (payoutGas === undefined)
      throw new CodedError('PAYOUT_REFUSED', `The fee recipient ${feeRecipient} refuses payments.`)
    const proof =
      prover && (await measureProof(proofDraft, { ...prover, prove }).catch((error) => assembler.#allowUnproven(error)))
    assembler.#terms = { feeRecipient, payoutGas, proof }
    return assembler
  }

  private constructor(
    plan: SlotPlan,
    base: Parent,
    executors: readonly Executor[],
    { checker, rank }: AssemblerServices,
  ) {
    const { number, timestamp, baseFee, parentHash } = plan.env
    this.#ranking = plan.ordering && new Ranking({ number, timestamp, baseFee, parentHash }, rank)
    this.#plan = plan
    this.#slot = { ...plan, checker, traces: new Map(), slowSenders: new Set() }
    this.#base = base
    this.#executors = executors
  }

  async build({ added, removed, budgetMs, required = [], mustBid }: Round): Promise<Built> {
    const { sort, env, subsidy_eth, margin_percent } = this.#plan
    const began = performance.now()
    await this.#applyChanges(added, removed)
    await this.#simulateFresh(began + budgetMs / 2)
    // Even with no word from the ordering module, a block without orders can take the place of a bid that must go.
    const scores = await this.#ranking?.scores().catch((error: unknown) => {
      if (!mustBid) throw error
      return new Map([...this.#orders.keys()].map((id) => [id, null]))
    })
    for (const [id, score] of scores ?? [])
      if (score === null) this.#report({ id }, { reason: "the builder's ordering module kept it out" })

    const draft = this.#draft()
    draft.reserve = reserveFor(this.#terms)
    const balanceBefore = await draft.balanceOf(this.#terms.feeRecipient)
    const report = (order: Order, trial: Trial): void => this.#report(order, trial)
    let isComplete = true
    const fillWith = async (admits: (order: Order) => boolean, ms: number): Promise<bigint> => {
      const placed = new Set(draft.placed.map(({ order }) => order?.id))
      const isLeft = (order: Order): boolean => !placed.has(order.id) && scores?.get(order.id) !== null && admits(order)
      const ready = [...this.#ready.values()].filter(({ order }) => isLeft(order))
      const filled = await fill(draft, {
        ready,
        waiting: [...this.#waiting.values()].filter(isLeft),
        sort,
        scores,
        add: this.#add,
        until: performance.now() + ms,
        report,
      })
      isComplete &&= filled.isComplete
      return filled.profit
    }
    const gaps = required.filter(({ index }) => index).length
    const constraintsProfit = await placeConstraints(draft, required, {
      fillGap: (admits) => fillWith(admits, budgetMs / 4 / gaps),
      placeTop: () => this.#updates.placeTop(draft),
      add: this.#add,
    })
    const net = constraintsProfit + (await fillWith(() => true, budgetMs / 2)) - costOf(this.#terms, env.baseFee)
    this.#updates.reportOn(draft)
    const value = net - (net > 0n ? (net * BigInt(margin_percent)) / 100n : 0n) + subsidy_eth
    const block = value > 0n || mustBid ? await this.#finish(draft, value > 0n ? value : 1n, balanceBefore) : undefined
    const trials = [...this.#changed].map((id) => [id, this.#trials.get(id) ?? {}] as const)
    this.#changed.clear()
    return { block, isComplete: isComplete && this.#fresh.size === 0, trials }
  }

  #draft(executor = this.#executors[0] as Executor): Draft {
    return new Draft(this.#slot, new State(this.#base), executor)
  }

  /** An order is valued anew when an update to what it reads has come or gone. */
  async #applyChanges(added: readonly Order[], removed: readonly string[]): Promise<void> {
    for (const id of removed) {
      this.#ranking?.forget(id)
      for (const list of [this.#orders, this.#freshUpdates, this.#fresh, this.#ready, this.#waiting, this.#trials])
        list.delete(id)
    }
    for (const order of added) {
      const reason = order.update && timingProblem(order, this.#plan.env.timestamp)
      if (reason) this.#report(order, { reason })
      else
        for (const list of order.update ? [this.#freshUpdates] : [this.#orders, this.#fresh]) list.set(order.id, order)
    }
    const changed = [...(await this.#updates.change(this.#draft(), [...this.#freshUpdates.values()], removed))]
    this.#freshUpdates.clear()
    const reads = (hash: Hex, key: Key): boolean => this.#slot.traces.get(hash)?.[1].reads.has(key) ?? false
    for (const order of changed.length > 0 ? this.#orders.values() : []) {
      if (!order.transactions.some(({ hash }) => changed.some((key) => reads(hash, key)))) continue
      for (const list of [this.#ready, this.#waiting]) list.delete(order.id)
      this.#fresh.set(order.id, order)
    }
  }

  #report({ id }: Pick<Order, 'id'>, trial: Trial): void {
    const former = this.#trials.get(id)
    if (former && former.profit === trial.profit && former.reason === trial.reason && !trial.isEvicted) return
    this.#trials.set(id, trial)
    this.#changed.add(id)
  }

  async #simulateFresh(until: number): Promise<void> {
    const fresh = [...this.#fresh.values()]
    for (let first = 0; first < fresh.length && performance.now() < until; first += PREFETCH_ORDERS) {
      const queue = fresh.slice(first, first + PREFETCH_ORDERS).reverse()
      await this.#prefetch(queue)
      const work = async (executor: Executor): Promise<void> => {
        const draft = this.#draft(executor)
        // At least one each, so that a slow node cannot use up every round.
        for (let order = queue.pop(); order; order = performance.now() < until ? queue.pop() : undefined)
          await this.#simulateAlone(draft, order)
      }
      // All lanes end before a failure is passed on, as the next round needs their executors.
      for (const lane of await Promise.allSettled(this.#executors.map(work)))
        if (lane.status === 'rejected') throw lane.reason
    }
  }

  async #prefetch(orders: readonly Order[]): Promise<void> {
    const keys = orders.flatMap(({ transactions }) =>
      transactions
        .flatMap(({ from, to = from, accessList = [] }) => [
          from,
          to,
          ...accessList.flatMap(([address, slots]) => [
            address,
            ...slots.map((slot) => slotKey(address, BigInt(slot))),
          ]),
        ])
        .slice(0, PREFETCH_KEYS_OF_ORDER),
    )
    await Promise.all(keys.filter((key) => this.#base.peek(key) === undefined).map((key) => this.#base.load(key)))
  }

  async #simulateAlone(draft: Draft, order: Order): Promise<void> {
    const untimely = timingProblem(order, draft.env.timestamp)
    const problem = untimely ? { reason: untimely } : await nonceProblem(order, draft.state)
    const mark = draft.mark()
    const attempt = problem ?? (await this.#add(draft, order))
    if ('profit' in attempt) this.#ranking?.show(order, attempt, draft.placed)
    else if ('waitsFor' in attempt) this.#ranking?.show(order, undefined, [])
    else this.#ranking?.forget(order.id)
    draft.revert(mark)
    this.#fresh.delete(order.id)
    if ('profit' in attempt) this.#ready.set(order.id, { order, ...attempt })
    else if ('waitsFor' in attempt) this.#waiting.set(order.id, order)
    else this.#report(order, attempt)
  }

  async #finish(draft: Draft, value: bigint, balanceBefore: bigint): Promise<BuiltBlock> {
    const mark = draft.mark()
    const isProven = await settle(draft, this.#terms, value, balanceBefore).then(
      () => this.#terms.proof !== undefined,
      async (error: unknown) => {
        this.#allowUnproven(error)
        draft.revert(mark)
        await settle(draft, { ...this.#terms, proof: undefined }, value, balanceBefore)
        return false
      },
    )
    const persistent = this.#slot.checker ? [...draft.state.changes.keys()].filter(isPersistent) : []
    const results = draft.placed.map(({ result }) => result)
    return {
      transactions: draft.placed.map(({ transaction: { hash, raw }, order, gas }) => ({
        hash,
        raw: new Uint8Array(raw),
        orderId: order?.isConstraint ? undefined : order?.id,
        gas,
      })),
      value,
      tips: results.reduce((sum, { tip }) => sum + tip, 0n),
      logsBloom: bloomOf(results.flatMap(({ logs }) => logs)),
      isProven,
      persistent: persistent.map((key) => [key, draft.state.changes.get(key) as bigint]),
    }
  }

  /** Throws the error, unless it is only the proof that has failed and the settings allow a block without one. */
  #allowUnproven(error: unknown): undefined {
    if (!this.#plan.allow_unproven_blocks || codeOf(error) !== 'PROOF_REFUSED') throw error
  }
}
