// Greedy filling: the most valuable order whose nonces are due goes next.

import { EXECUTION_FORKS, transferGas } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { ADDRESS_LENGTH, type State } from '../evm/state.js'
import { Heap } from '../heap.js'
import { append } from '../multimap.js'
import type { Order } from '../orders/order.js'
import type { Trial } from '../orders/pool.js'
import type { Settings } from '../settings.js'
import type { Add, Attempt, Draft } from './draft.js'

/** An order that pays less than this share of what it did alone goes back in the queue, at its new value. */
const KEPT_PERCENT = 95n
const RETRIES = 2

/** A revert's own words could quote the state that another sender's order left. An assertion's are owed to the sender. */
const inBlock = (reason: string): string =>
  /^(transaction \d+|its refund) (does not fit|breaks the assertion)/.test(reason)
    ? reason
    : 'it fails after the orders that came before it'

export type Valued = { readonly order: Order; readonly profit: bigint; readonly gas: bigint; readonly retries?: number }

/** `waitsFor` is a sender and the nonce that it has yet to reach. */
export type NonceProblem = { readonly reason: string; readonly waitsFor?: string } | undefined

type Nonce = { readonly sender: Hex; readonly nonce: bigint; readonly isOptional: boolean }

const nonceKey = (sender: Hex, nonce: bigint): string => `${sender}/${nonce}`

/** For each sender, its first transaction that must run, or else its first. */
function noncesOf({ transactions }: Order): Nonce[] {
  const nonces = new Map<Hex, Nonce>()
  const authorities = new Set<Hex | undefined>()
  for (const { from: sender, nonce, mayDrop, mayRevert, authorizations = [] } of transactions) {
    // A lone transaction may revert, but is nothing without its nonce.
    const isOptional = ((mayDrop || mayRevert) && transactions.length > 1) || authorities.has(sender)
    if (!nonces.has(sender)) nonces.set(sender, { sender, nonce, isOptional })
    for (const { authority } of authorizations) authorities.add(authority)
  }
  return [...nonces.values()]
}

/** Undefined if the order can be tried now. */
export async function nonceProblem(order: Order, state: State): Promise<NonceProblem> {
  const nonces = noncesOf(order)
  const areAllOptional = nonces.every(({ isOptional }) => isOptional)
  let obstacle: NonceProblem
  for (const { sender, nonce, isOptional } of nonces) {
    const due = (await state.account(sender)).nonce
    if (nonce === due && areAllOptional) return undefined
    if (nonce === due || (isOptional && !areAllOptional)) continue
    if (nonce > due)
      obstacle ??= {
        reason: `the nonce ${nonce} of ${sender} is not due; the next is ${due}`,
        waitsFor: nonceKey(sender, nonce),
      }
    else if (!isOptional) return { reason: `the nonce ${nonce} of ${sender} has been used` }
  }
  return obstacle
}

/** One that has a score goes before any that has none. */
function orderBy(sort: Settings['sort'], scores: FillInput['scores']): (a: Valued, b: Valued) => boolean {
  return (a, b) => {
    const first = scores?.get(a.order.id) ?? -Infinity
    const second = scores?.get(b.order.id) ?? -Infinity
    if (first !== second) return first > second
    const lead = sort === 'profit' ? a.profit - b.profit : a.profit * b.gas - b.profit * a.gas
    return lead === 0n ? a.order.id < b.order.id : lead > 0n
  }
}

export type FillInput = {
  /** Valued on the parent's state. */
  readonly ready: Iterable<Valued>
  /** Those whose nonces are not due on it. */
  readonly waiting: Iterable<Order>
  readonly sort: Settings['sort']
  /** An ordering module's, which come before `sort`. */
  readonly scores: ReadonlyMap<string, bigint | null> | undefined
  readonly add: Add
  /** On the clock of `performance.now()`. */
  readonly until: number
  report(order: Order, trial: Trial): void
}

export async function fill(
  draft: Draft,
  { ready, waiting, sort, scores, add, until, report }: FillInput,
): Promise<{ profit: bigint; isComplete: boolean }> {
  const queue = new Heap(orderBy(sort, scores))
  const waitingByNonce = new Map<string, Order[]>()
  /** False if it cannot run now, and then it waits until its nonce is due, if ever. */
  const isDue = async (order: Order, profit?: bigint): Promise<boolean> => {
    const problem = await nonceProblem(order, draft.state)
    if (problem?.waitsFor) append(waitingByNonce, problem.waitsFor, order)
    if (problem)
      report(order, {
        profit,
        reason: profit === undefined ? problem.reason : `${problem.reason} by a more valuable order`,
      })
    return !problem
  }
  const enqueueIfDue = async (order: Order): Promise<void> => {
    if (!(await isDue(order)) || performance.now() > until) return
    const mark = draft.mark()
    const attempt: Attempt = await add(draft, order)
    draft.revert(mark)
    if ('reason' in attempt) report(order, { reason: inBlock(attempt.reason) })
    else queue.push({ order, ...attempt })
  }
  const enqueueNewlyDue = async (sinceMark: number): Promise<void> => {
    for (const account of new Set(draft.state.keysWrittenSince(sinceMark))) {
      if (account.length > ADDRESS_LENGTH) continue
      const key = nonceKey(account, (await draft.state.account(account)).nonce)
      for (const order of waitingByNonce.get(key)?.splice(0) ?? []) await enqueueIfDue(order)
    }
  }

  for (const valued of ready) queue.push(valued)
  // What the draft already holds, such as a constraint, may have made one due.
  for (const order of waiting) await enqueueIfDue(order)
  let total = 0n
  for (let next = queue.pop(); next; next = queue.pop()) {
    const { order, profit, retries = 0 } = next
    if (draft.placed.length >= draft.places) break
    if (draft.gasLeft < transferGas(EXECUTION_FORKS[draft.env.fork])) {
      report(order, { profit, reason: 'the block was full of more valuable orders' })
      continue
    }
    if (performance.now() > until) break
    if (!(await isDue(order, profit))) continue
    const mark = draft.mark()
    const attempt = await add(draft, order)
    if ('reason' in attempt) report(order, { profit, reason: inBlock(attempt.reason) })
    else if (profit > 0n && attempt.profit * 100n < profit * KEPT_PERCENT && retries < RETRIES) {
      draft.revert(mark)
      queue.push({ order, ...attempt, retries: retries + 1 })
    } else {
      total += attempt.profit
      report(order, { profit: attempt.profit })
      if (waitingByNonce.size > 0) await enqueueNewlyDue(mark.state)
    }
  }
  return { profit: total, isComplete: performance.now() <= until }
}
