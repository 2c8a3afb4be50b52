// One slot's blocks. Each round values the new orders alone on the parent's state, and then fills a block afresh.

import { CodedError, type Hex } from 'redoubt/module'
import { bloomOf } from '../../ethereum/evm/bloom.js'
import type { BlockEnv, Executor } from '../../ethereum/evm/executor.js'
import { type Parent, State, slotKey } from '../../ethereum/evm/state.js'
import { type Order, timingProblem } from '../orders/order.js'
import type { Trial } from '../orders/pool.js'
import type { Settings } from '../settings.js'
import { type Binding, placeBindings } from './bindings.js'
import { close, costOf, measureProof, type Prover, reserveFor, type Terms } from './closing.js'
import { Draft, type Slot } from './draft.js'
import { fill, standingOf, type Valued } from './fill.js'

/** Orders whose accounts are asked for in one go. */
const PREFETCH_ORDERS = 256
const PREFETCH_KEYS_OF_ORDER = 32

export type SlotPlan = Pick<
  Settings,
  'sort' | 'funders' | 'order_ms' | 'subsidy_eth' | 'margin_percent' | 'allow_unproven_blocks'
> & {
  readonly env: BlockEnv
  readonly parentBeaconBlockRoot: Hex
  readonly maxBlobs: number
  readonly coinbaseKey: Uint8Array
  readonly feeRecipient: Hex
  readonly prover: Omit<Prover, 'prove'> | undefined
}

export type Round = {
  readonly added: readonly Order[]
  readonly removed: readonly string[]
  readonly budgetMs: number
  readonly bindings?: readonly Binding[] | undefined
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
}

export type Built = {
  /** Undefined if it would be worth nothing. */
  readonly block: BuiltBlock | undefined
  /** False if the time ran out before every order had been tried. */
  readonly isComplete: boolean
  /** Those that differ from the last round's. */
  readonly trials: readonly (readonly [id: string, Trial])[]
}

export class Workshop {
  readonly #plan: SlotPlan
  readonly #slot: Slot
  readonly #base: Parent
  readonly #executors: readonly Executor[]
  readonly #fresh = new Map<string, Order>()
  readonly #ready = new Map<string, Valued>()
  readonly #waiting = new Map<string, Order>()
  readonly #trials = new Map<string, Trial>()
  readonly #changed = new Set<string>()
  #terms!: Terms

  static async open(
    plan: SlotPlan,
    parent: Parent,
    executors: readonly Executor[],
    prove: Prover['prove'],
  ): Promise<Workshop> {
    const { env, feeRecipient, prover } = plan
    const opened = new State(parent)
    await executors[0]?.openBlock(opened, env, plan.parentBeaconBlockRoot)
    const base: Parent = { peek: (key) => opened.changes.get(key) ?? parent.peek(key), load: (key) => parent.load(key) }
    const workshop = new Workshop(plan, base, executors)
    const draft = workshop.#draft()
    const payoutGas = await draft.paymentGas(feeRecipient, 1n)
    if (payoutGas === undefined)
      throw new CodedError('PAYOUT_REFUSED', `The fee recipient ${feeRecipient} refuses payments.`)
    const proof =
      prover && (await measureProof(draft, { ...prover, prove }).catch((error) => workshop.#doWithout(error)))
    workshop.#terms = { feeRecipient, payoutGas, proof }
    return workshop
  }

  private constructor(plan: SlotPlan, base: Parent, executors: readonly Executor[]) {
    this.#plan = plan
    this.#slot = { ...plan, traces: new Map(), slowSenders: new Set() }
    this.#base = base
    this.#executors = executors
  }

  async build({ added, removed, budgetMs, bindings = [], mustBid }: Round): Promise<Built> {
    const { sort, env, subsidy_eth, margin_percent } = this.#plan
    const began = performance.now()
    for (const id of removed)
      for (const list of [this.#fresh, this.#ready, this.#waiting, this.#trials]) list.delete(id)
    for (const order of added) this.#fresh.set(order.id, order)
    await this.#value(began + budgetMs / 2)

    const draft = this.#draft()
    draft.reserve = reserveFor(this.#terms)
    const balanceBefore = await draft.balanceOf(this.#terms.feeRecipient)
    const report = (order: Order, trial: Trial): void => this.#report(order, trial)
    let isComplete = true
    const fillWith = async (admits: (order: Order) => boolean, ms: number): Promise<bigint> => {
      const placed = new Set(draft.placed.map(({ order }) => order?.id))
      const isLeft = (order: Order): boolean => !placed.has(order.id) && admits(order)
      const ready = [...this.#ready.values()].filter(({ order }) => isLeft(order))
      const filled = await fill(draft, {
        ready,
        waiting: [...this.#waiting.values()].filter(isLeft),
        sort,
        until: performance.now() + ms,
        report,
      })
      isComplete &&= filled.isComplete
      return filled.profit
    }
    const gaps = bindings.filter(({ index }) => index).length
    const bound = await placeBindings(draft, bindings, (admits) => fillWith(admits, budgetMs / 4 / gaps))
    const net = bound + (await fillWith(() => true, budgetMs / 2)) - costOf(this.#terms, env.baseFee)
    const value = net - (net > 0n ? (net * BigInt(margin_percent)) / 100n : 0n) + subsidy_eth
    const block = value > 0n || mustBid ? await this.#close(draft, value > 0n ? value : 1n, balanceBefore) : undefined
    const trials = [...this.#changed].map((id) => [id, this.#trials.get(id) ?? {}] as const)
    this.#changed.clear()
    return { block, isComplete: isComplete && this.#fresh.size === 0, trials }
  }

  #draft(executor = this.#executors[0] as Executor): Draft {
    return new Draft(this.#slot, new State(this.#base), executor)
  }

  #report({ id }: Order, trial: Trial): void {
    const former = this.#trials.get(id)
    if (former && former.profit === trial.profit && former.reason === trial.reason) return
    this.#trials.set(id, trial)
    this.#changed.add(id)
  }

  async #value(until: number): Promise<void> {
    const fresh = [...this.#fresh.values()]
    for (let first = 0; first < fresh.length && performance.now() < until; first += PREFETCH_ORDERS) {
      const queue = fresh.slice(first, first + PREFETCH_ORDERS).reverse()
      await this.#prefetch(queue)
      const work = async (executor: Executor): Promise<void> => {
        const draft = this.#draft(executor)
        // At least one each, so that a slow node cannot use up every round.
        for (let order = queue.pop(); order; order = performance.now() < until ? queue.pop() : undefined)
          await this.#valueOne(draft, order)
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

  async #valueOne(draft: Draft, order: Order): Promise<void> {
    const untimely = timingProblem(order, draft.env.timestamp)
    const standing = untimely ? { reason: untimely } : await standingOf(order, draft.state)
    const mark = draft.mark()
    const attempt = standing ?? (await draft.add(order))
    draft.revert(mark)
    this.#fresh.delete(order.id)
    if ('profit' in attempt) this.#ready.set(order.id, { order, ...attempt })
    else if ('waitsFor' in attempt) this.#waiting.set(order.id, order)
    else this.#report(order, attempt)
  }

  async #close(draft: Draft, value: bigint, balanceBefore: bigint): Promise<BuiltBlock> {
    const mark = draft.mark()
    const isProven = await close(draft, this.#terms, value, balanceBefore).then(
      () => this.#terms.proof !== undefined,
      async (error: unknown) => {
        this.#doWithout(error)
        draft.revert(mark)
        await close(draft, { ...this.#terms, proof: undefined }, value, balanceBefore)
        return false
      },
    )
    const receipts = draft.placed.map(({ receipt }) => receipt)
    return {
      transactions: draft.placed.map(({ transaction: { hash, raw }, order, gas }) => ({
        hash,
        raw: new Uint8Array(raw),
        orderId: order?.isBinding ? undefined : order?.id,
        gas,
      })),
      value,
      tips: receipts.reduce((sum, { tip }) => sum + tip, 0n),
      logsBloom: bloomOf(receipts.flatMap(({ logs }) => logs)),
      isProven,
    }
  }

  /** Throws the error, unless it is only the proof that has failed and the settings allow a block without one. */
  #doWithout(error: unknown): undefined {
    if (!this.#plan.allow_unproven_blocks || Object(error).code !== 'PROOF_REFUSED') throw error
  }
}
