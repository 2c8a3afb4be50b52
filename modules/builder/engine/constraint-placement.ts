// Puts a slot's constraints into a block before anything that could spoil them.

import { EXECUTION_FORKS, transferGas } from 'redoubt/ethereum'
import { CodedError } from 'redoubt/module'
import { touchesAny } from '../constraints/constrained-transaction.js'
import type { Order, OrderTransaction } from '../orders/order.js'
import type { Add, Draft } from './draft.js'

export type RequiredTransaction = {
  readonly transaction: OrderTransaction
  readonly index: number | undefined
  /** A promise that is not yet a signed constraint. It is left out if it cannot be kept. */
  readonly isOptional: boolean
}

/** Adds the orders that `admits` lets in, as far as the draft has places, and gives their profit. */
export type FillGap = (admits: (order: Order) => boolean) => Promise<bigint>

type Fillers = {
  readonly fillGap: FillGap
  /** Places what belongs at the top of the block, and gives its profit. */
  placeTop(): Promise<bigint>
  readonly add: Add
}

const addAlone: Add = (draft, order) => draft.add(order)

/** Gives the profit of all that it placed. Throws `CONSTRAINTS_UNMET` if no block can keep them. */
export async function placeConstraints(
  draft: Draft,
  required: readonly RequiredTransaction[],
  fillers: Fillers,
): Promise<bigint> {
  const mark = draft.mark()
  let top = await fillers.placeTop()
  let outcome = await place(draft, required, fillers)
  // What came before can still take an index, the blobs, or the balance of a sender with code.
  if (outcome.problem) {
    draft.revert(mark)
    outcome = await place(draft, required, { fillGap: async () => 0n, add: addAlone })
    top = await fillers.placeTop()
  }
  if (outcome.problem && !required[0]?.isOptional)
    throw new CodedError('CONSTRAINTS_UNMET', `The slot's constraints cannot be met: ${outcome.problem}.`)
  return top + outcome.profit
}

async function place(
  draft: Draft,
  required: readonly RequiredTransaction[],
  { fillGap, add }: Omit<Fillers, 'placeTop'>,
): Promise<{ profit: bigint; problem: string | undefined }> {
  let profit = 0n
  let problem: string | undefined
  for (const [at, { transaction, index: wanted, isOptional }] of required.entries()) {
    const index = wanted ?? draft.placed.length
    if (index > draft.placed.length) profit += await fillUpTo(draft, index, required.slice(at), fillGap)
    const order: Order = {
      id: '',
      transactions: [transaction],
      isLone: true,
      isConstraint: true,
      firstBlock: 0n,
      lastBlock: 0n,
    }
    const attempt =
      index === draft.placed.length
        ? await (wanted === undefined ? add : addAlone)(draft, order)
        : { reason: `transaction 0 cannot be at index ${index}` }
    if ('profit' in attempt) profit += attempt.profit
    else problem ??= attempt.reason.replace(/^(transaction 0|it) /, `constraint ${at} `)
    if (problem && !isOptional) break
  }
  return { profit, problem }
}

/** Fills the places before `index` with orders, and what those leave with payments of nothing from the builder to itself. */
async function fillUpTo(
  draft: Draft,
  index: number,
  rest: readonly RequiredTransaction[],
  fillGap: FillGap,
): Promise<bigint> {
  const { reserve, env } = draft
  const fillerGas = transferGas(EXECUTION_FORKS[env.fork])
  const places = rest.reduce((next, { index = next }) => index + 1, 0) - rest.length - draft.placed.length
  const needed = rest.reduce(
    (sum, { transaction }) => sum + transaction.gasLimit,
    BigInt(Math.max(0, places)) * fillerGas,
  )
  if (needed > draft.gasLeft) return 0n
  const senders = new Set(rest.map(({ transaction }) => transaction.from))
  draft.places = index
  draft.reserve = reserve + needed
  let profit = await fillGap((order) => !touchesAny(order, senders)).finally(() => {
    draft.places = Infinity
    draft.reserve = reserve
  })
  while (draft.placed.length < index) {
    if ('invalid' in (await draft.addOwn({ to: env.coinbase, value: 0n, gasLimit: fillerGas }))) break
    profit -= fillerGas * env.baseFee
  }
  return profit
}
