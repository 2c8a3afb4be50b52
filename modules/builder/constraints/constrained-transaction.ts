// A constraint as the engine takes it.

import type { BlobSidecar, Constraint } from 'redoubt/ethereum'
import { decodeTransaction, readInclusion, type Transaction } from 'redoubt/ethereum'
import { type Hex, messageOf } from 'redoubt/module'
import type { Order } from '../orders/order.js'

export type ConstrainedTransaction = {
  readonly slot: number
  readonly index: number | undefined
  readonly transaction: Transaction
  readonly sidecar: BlobSidecar | undefined
}

export function readConstraint(constraint: Constraint): ConstrainedTransaction {
  const { slot, index, signedTransaction } = readInclusion(constraint)
  try {
    return { slot, index, ...decodeTransaction(signedTransaction) }
  } catch (error) {
    throw new Error(`a constraint's transaction ${messageOf(error)}`)
  }
}

/** A nonce moves only with its account's own transaction or authorization, and so does the balance of one without code. */
export function touchesAny({ transactions }: Order, senders: ReadonlySet<Hex | undefined>): boolean {
  return (
    senders.size > 0 &&
    transactions.some(
      ({ from, authorizations = [] }) =>
        senders.has(from) || authorizations.some(({ authority }) => senders.has(authority)),
    )
  )
}
