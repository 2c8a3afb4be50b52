// A block in the making. An order goes in whole or leaves no trace.

import {
  EXECUTION_FORKS,
  signTransaction,
  type Transaction,
  type TransactionMessage,
  transferGas,
  type UnsignedTransaction,
} from 'redoubt/ethereum'
import { codeOf, type Hex } from 'redoubt/module'
import { describeViolation } from '../assertions/assertion-set.js'
import type { AssertionChecker, CheckedOutcome } from '../assertions/checker.js'
import type { BlockEnv, ExecutionResult, Executor, Outcome } from '../evm/executor.js'
import { revertReason } from '../evm/revert-reason.js'
import { type Key, NO_CODE, type State, type Trace } from '../evm/state.js'
import { LIMITS } from '../limits.js'
import { isNodeFailure } from '../node-failures.js'
import type { Order, OrderTransaction } from '../orders/order.js'

/** What all drafts of one slot share. */
export type SlotContext = {
  readonly env: BlockEnv
  readonly maxBlobs: number
  readonly coinbaseKey: Uint8Array
  readonly funders: readonly Hex[]
  readonly order_ms: number
  /** Those whose transaction ran out of time, which costs them nothing. They get no more of this slot's. */
  readonly slowSenders: Set<Hex>
  /** By hash, how each transaction last ran. Most run the same way in the block as they did alone. */
  readonly traces: Map<Hex, readonly [CheckedOutcome, Trace]>
  readonly checker: AssertionChecker | undefined
  readonly promise_or_assertion: 'promise' | 'assertion'
}

/** A transaction in the block, with the totals up to and including it. */
export type Placed = {
  readonly transaction: Transaction
  readonly result: ExecutionResult
  /** Undefined for the payout and the proof. */
  readonly order: Order | undefined
  readonly gas: bigint
  readonly blobs: number
  readonly bytes: number
}

export type Attempt = { readonly profit: bigint; readonly gas: bigint } | { readonly reason: string }
/** Adds an order to a draft, with whatever must come before it. */
export type Add = (draft: Draft, order: Order) => Promise<Attempt>
export type Mark = { readonly state: number; readonly placed: number }

type OnRead = (key: Key, by: Transaction) => void
type OwnCall = Pick<UnsignedTransaction, 'to' | 'value' | 'gasLimit'> & { readonly data?: Uint8Array }

const NOTHING = new Uint8Array()

export class Draft {
  readonly placed: Placed[] = []
  readonly state: State
  readonly env: BlockEnv
  /** Gas that orders must leave free. */
  reserve = 0n
  /** How many transactions it may have for now. */
  places = Infinity
  readonly #slot: SlotContext
  readonly #executor: Executor
  #onRead: OnRead | undefined

  constructor(slot: SlotContext, state: State, executor: Executor) {
    this.state = state
    this.env = slot.env
    this.#slot = slot
    this.#executor = executor
  }

  get gasUsed(): bigint {
    return this.placed.at(-1)?.gas ?? 0n
  }

  get gasLeft(): bigint {
    return this.env.gasLimit - this.reserve - this.gasUsed
  }

  mark(): Mark {
    return { state: this.state.mark(), placed: this.placed.length }
  }

  revert({ state, placed }: Mark): void {
    this.state.revert(state)
    this.placed.length = placed
  }

  async balanceOf(address: Hex): Promise<bigint> {
    return (await this.state.account(address)).balance
  }

  holds(order: Order): boolean {
    return this.placed.some((each) => each.order === order)
  }

  /** `onRead` hears of all that the order reads, whether or not it fails. */
  async add(order: Order, onRead?: OnRead): Promise<Attempt> {
    this.#onRead = onRead
    const mark = this.mark()
    const gasBefore = this.gasUsed
    const before = await this.balanceOf(this.env.coinbase)
    const reason = await this.#addParts(order).catch((error: unknown) => {
      // One order that breaks the EVM must not cost the block. A node that is gone does, until it is back.
      if (isNodeFailure(error)) throw error
      return 'it could not be simulated'
    })
    this.#onRead = undefined
    if (reason !== undefined) {
      this.revert(mark)
      return { reason }
    }
    const topUp = this.placed
      .slice(mark.placed)
      .filter(({ transaction }) => order.isLone || this.#slot.funders.includes(transaction.from))
      .reduce((sum, { transaction }) => sum + this.#deposit(transaction), 0n)
    return { profit: (await this.balanceOf(this.env.coinbase)) - before - topUp, gas: this.gasUsed - gasBefore }
  }

  /** Sends from the coinbase, with no tip. Gives its result, or why it is invalid. */
  async addOwn(call: OwnCall, order?: Order, deadline?: number): Promise<Outcome> {
    const message = await this.#ownMessage(call)
    return this.#place(signTransaction(message, this.env.chainId, this.#slot.coinbaseKey), order, deadline)
  }

  /** How a call from the coinbase would run if it could pay for it. Nothing changes. */
  async tryOwn(call: OwnCall): Promise<Outcome> {
    const mark = this.state.mark()
    await this.state.credit(this.env.coinbase, call.value + call.gasLimit * this.env.baseFee)
    const outcome = await this.#executor.run(this.state, this.env, await this.#ownMessage(call))
    this.state.revert(mark)
    return outcome
  }

  /** A gas limit with which a payment goes through. Undefined if the recipient refuses it. */
  async paymentGas(to: Hex, value: bigint): Promise<bigint | undefined> {
    const outcome = await this.tryOwn({ to, value, gasLimit: LIMITS.paymentGas })
    if ('invalid' in outcome || outcome.error) return undefined
    const plainGas = transferGas(EXECUTION_FORKS[this.env.fork])
    if (outcome.gasUsed === plainGas && (await this.state.account(to)).code === NO_CODE) return plainGas
    // Refunds, and the share that each call keeps back, make it need more than it uses.
    const gasLimit = (outcome.gasUsed * 4n) / 3n + 2300n
    const again = await this.tryOwn({ to, value, gasLimit })
    return 'invalid' in again || again.error ? LIMITS.paymentGas : gasLimit
  }

  async #ownMessage(call: OwnCall): Promise<TransactionMessage> {
    const { coinbase, baseFee } = this.env
    const { nonce } = await this.state.account(coinbase)
    return { from: coinbase, nonce, maxFee: baseFee, maxTip: 0n, data: NOTHING, ...call }
  }

  /** What is sent straight to the coinbase may be the operator's top-up, which must be neither bid nor refunded. */
  #deposit({ to, value }: Transaction): bigint {
    return to === this.env.coinbase ? value : 0n
  }

  /** Gives the reason if the order fails. */
  async #addParts(order: Order): Promise<string | undefined> {
    const { transactions, refund } = order
    const first = this.placed.length
    let refundable = 0n
    let skipped: string | undefined
    const { order_ms, slowSenders } = this.#slot
    const deadline = order.isConstraint ? undefined : performance.now() + order_ms
    for (const [at, transaction] of transactions.entries()) {
      // A payout from a block that lost is still validly signed, and anyone may have seen it.
      if (transaction.from === this.env.coinbase) return `transaction ${at} is from the builder's own account`
      if (!order.isConstraint && slowSenders.has(transaction.from))
        return `transaction ${at} is from a sender that has run out of time in this slot`
      const mark = this.mark()
      const before = await this.balanceOf(this.env.coinbase)
      const outcome = await this.#place(transaction, order, deadline).catch((error: unknown) => {
        if (codeOf(error) !== 'TOO_SLOW') throw error
        slowSenders.add(transaction.from)
      })
      if (!outcome) return `transaction ${at} passed the limit of ${order_ms} ms for simulating an order`
      const problem = problemOf(transaction, outcome)
      const isFatal = ('invalid' in outcome && outcome.violation) || !(transaction.mayDrop || transaction.mayRevert)
      if (problem && isFatal) return `transaction ${at} ${problem}`
      if (problem) {
        this.revert(mark)
        skipped ??= `transaction ${at} ${problem}`
      } else if (at === refund?.index)
        refundable = (await this.balanceOf(this.env.coinbase)) - before - this.#deposit(transaction)
    }
    if (this.placed.length === first) return skipped
    if (!refund) return undefined
    return this.#refund(order, refund.recipient, (refundable * refund.percent) / 100n, deadline).catch((error) => {
      if (codeOf(error) !== 'TOO_SLOW') throw error
      for (const { from } of transactions.slice(refund.index, refund.index + 1)) slowSenders.add(from)
      return `its refund passed the limit of ${order_ms} ms for simulating an order`
    })
  }

  async #refund(order: Order, to: Hex, share: bigint, deadline?: number): Promise<string | undefined> {
    const gasLimit = await this.paymentGas(to, 1n)
    if (gasLimit === undefined) return 'its refund recipient refuses payments'
    const value = share - gasLimit * this.env.baseFee
    if (value <= 0n)
      return `its refund of ${share} wei does not cover the ${gasLimit * this.env.baseFee} that paying it costs`
    const outcome = await this.addOwn({ to, value, gasLimit }, order, deadline)
    return 'invalid' in outcome ? `its refund ${outcome.invalid}` : outcome.error && 'its refund reverted'
  }

  async #place(
    transaction: Transaction & Pick<OrderTransaction, 'sidecarVersion'>,
    order: Order | undefined,
    deadline?: number,
  ): Promise<CheckedOutcome> {
    const last = this.placed.at(-1)
    const blobs = (last?.blobs ?? 0) + (transaction.blobHashes?.length ?? 0)
    const bytes = (last?.bytes ?? 0) + transaction.raw.length
    if (this.placed.length >= this.places) return { invalid: 'does not fit before a constraint' }
    if (transaction.gasLimit > this.gasLeft) return { invalid: 'does not fit in the gas that is left' }
    if (blobs > this.#slot.maxBlobs) return { invalid: `does not fit in the block's ${this.#slot.maxBlobs} blobs` }
    if (order && bytes > LIMITS.blockBytes) return { invalid: `does not fit in the block's ${LIMITS.blockBytes} bytes` }
    if (transaction.blobHashes && transaction.sidecarVersion !== EXECUTION_FORKS[this.env.fork].blobs.sidecarVersion) {
      return { invalid: 'has the sidecar of another fork; send it again' }
    }
    const mark = this.state.mark()
    const [result, { reads }] = await this.#run(transaction, deadline)
    if (this.#onRead) for (const key of reads.keys()) this.#onRead(key, transaction)
    if ('invalid' in result) return result
    const { violation } = result
    if (violation && !(order?.isConstraint && this.#slot.promise_or_assertion === 'promise')) {
      this.state.revert(mark)
      return { invalid: describeViolation(violation), violation }
    }
    await this.state.credit(this.env.coinbase, result.tip)
    this.placed.push({ transaction, result, order, gas: this.gasUsed + result.gasUsed, blobs, bytes })
    return result
  }

  /** The trace covers its assertions too, so a verdict holds for as long as what they read does. */
  async #run(transaction: Transaction, deadline: number | undefined): Promise<readonly [CheckedOutcome, Trace]> {
    const { traces, checker } = this.#slot
    const { state, env } = this
    const known = traces.get(transaction.hash)
    if (known && state.replay(known[1])) return known
    const traced = await state.trace<CheckedOutcome>(
      () =>
        checker?.run(this.#executor, state, env, transaction, deadline) ??
        this.#executor.run(state, env, transaction, deadline),
    )
    if (transaction.from !== env.coinbase) traces.set(transaction.hash, traced)
    return traced
  }
}

/** Why a transaction may not stay where it is. */
function problemOf({ mayRevert, mayDrop }: OrderTransaction, outcome: Outcome): string | undefined {
  if ('invalid' in outcome) return outcome.invalid
  if (!outcome.error || (mayRevert && !mayDrop)) return undefined
  const reason = revertReason(outcome.output)
  return outcome.error === 'revert' ? `reverted${reason ? `: ${reason}` : ''}` : `failed: ${outcome.error}`
}
