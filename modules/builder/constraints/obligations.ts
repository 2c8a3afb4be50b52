// What one slot's block must hold, and what it must leave alone.

import type { Demands, Sidecar } from 'redoubt/ethereum'
import { withSidecar } from 'redoubt/ethereum'
import { CodedError, type Hex } from 'redoubt/module'
import type { RequiredTransaction } from '../engine/constraint-placement.js'
import { type ConstrainedTransaction, readConstraint } from './constrained-transaction.js'
import type { GatewayPromises } from './promises.js'
import type { ConstraintWatch } from './watch.js'

export type Obligations = {
  /** In the block's order. */
  readonly required: readonly RequiredTransaction[]
  /** What the proofs are of. */
  readonly demands: Demands
  /** By hash, blob transactions as the node takes them. */
  readonly wrapped: ReadonlyMap<Hex, Uint8Array>
  /** Accounts whose next nonce is promised to a later slot. */
  readonly laterSenders: ReadonlySet<Hex>
}

type Sources = {
  readonly slot: number
  readonly watch: ConstraintWatch
  readonly promises: GatewayPromises
  /** The sidecar in the form of the slot's fork, or undefined if its proofs do not hold. */
  convert(sidecar: Sidecar): Promise<Sidecar | undefined>
}

export const unmet = (cause: string): CodedError =>
  new CodedError('CONSTRAINTS_UNMET', `The slot's constraints cannot be met: ${cause}.`)

function signedTransactions({ known, isBarred }: ConstraintWatch): ConstrainedTransaction[] | undefined {
  if (known?.problem) throw unmet(known.problem)
  if (!known || known.messages.length === 0) {
    if (known && isBarred) throw unmet('this builder is not among their receivers')
    return undefined
  }
  try {
    const transactions = known.messages.flatMap(({ message }) => message.constraints.map(readConstraint))
    return transactions.filter(
      ({ transaction }, at) => transactions.findIndex((first) => first.transaction.hash === transaction.hash) === at,
    )
  } catch (error) {
    throw unmet((error as Error).message)
  }
}

/** Until the signed constraints come, the promises stand in for them, as far as they can be kept. */
export async function obligationsOf({ slot, watch, promises, convert }: Sources): Promise<Obligations> {
  const { own, laterSenders } = promises.at(slot)
  const signed = signedTransactions(watch)
  const demands = [...(watch.known?.demands ?? [])]
  const wrapped = new Map<Hex, Uint8Array>()
  const required: RequiredTransaction[] = []
  for (const { transaction, sidecar: given, index } of signed ?? own) {
    const sidecar = given && (await convert(given))
    if (sidecar) wrapped.set(transaction.hash, withSidecar(transaction, sidecar))
    else if (transaction.blobHashes && signed) throw unmet('a blob transaction lacks a valid sidecar')
    // Copies, since a view would take its whole payload to the engine's thread.
    const copied = { raw: new Uint8Array(transaction.raw), data: new Uint8Array(transaction.data) }
    required.push({
      transaction: { ...transaction, ...copied, mayRevert: true, mayDrop: false, sidecarVersion: sidecar?.version },
      index,
      isOptional: !signed,
    })
  }
  return { required, demands, wrapped, laterSenders }
}
