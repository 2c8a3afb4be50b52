// What one slot's block must hold, and what it must leave alone.

import type { BlobSidecar, ConstraintDemands } from 'redoubt/ethereum'
import { encodeWithSidecar } from 'redoubt/ethereum'
import { CodedError, type Hex, messageOf } from 'redoubt/module'
import type { RequiredTransaction } from '../engine/constraint-placement.js'
import { type ConstrainedTransaction, readConstraint } from './constrained-transaction.js'
import type { GatewayPromises } from './promises.js'
import type { ConstraintWatch } from './watch.js'

export type Obligations = {
  /** In the block's order. */
  readonly required: readonly RequiredTransaction[]
  /** What the proofs are of. */
  readonly demands: ConstraintDemands
  /** By hash, blob transactions as the node takes them. */
  readonly wrapped: ReadonlyMap<Hex, Uint8Array>
  /** Accounts whose next nonce is promised to a later slot. */
  readonly laterSenders: ReadonlySet<Hex>
}

/** Gives the sidecar in the form of the slot's fork, or undefined if its proofs do not hold. */
type Convert = (sidecar: BlobSidecar) => Promise<BlobSidecar | undefined>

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
    throw unmet(messageOf(error))
  }
}

export class SlotObligations {
  readonly #slot: number
  readonly #watch: ConstraintWatch
  readonly #promises: GatewayPromises
  readonly #convert: Convert
  /** By commitments and proofs. */
  readonly #sidecars = new Map<string, Promise<BlobSidecar | undefined>>()
  #latest: { readonly version: number; readonly obligations: Obligations } | undefined

  constructor(slot: number, watch: ConstraintWatch, promises: GatewayPromises, convert: Convert) {
    this.#slot = slot
    this.#watch = watch
    this.#promises = promises
    this.#convert = convert
  }

  /** Resolves once the relays have been asked, or have had their time. */
  get firstLook(): Promise<unknown> {
    return this.#watch.firstLook
  }

  /** Rises with each change. */
  get version(): number {
    return this.#promises.version + this.#watch.version
  }

  /** Rejects with `CONSTRAINTS_UNMET` if no block can keep them. */
  async current(): Promise<Obligations> {
    const { version } = this
    if (this.#latest?.version !== version) this.#latest = { version, obligations: await this.#read() }
    return this.#latest.obligations
  }

  close(): void {
    this.#watch.close()
  }

  #convertOnce(sidecar: BlobSidecar): Promise<BlobSidecar | undefined> {
    const key = Buffer.concat([...sidecar.commitments, ...sidecar.proofs]).toString('base64')
    const converting = this.#sidecars.get(key) ?? this.#convert(sidecar)
    this.#sidecars.set(key, converting)
    converting.catch(() => this.#sidecars.delete(key))
    return converting
  }

  /** Until the signed constraints come, the promises stand in for them, as far as they can be kept. */
  async #read(): Promise<Obligations> {
    const { own, laterSenders } = this.#promises.at(this.#slot)
    const signed = signedTransactions(this.#watch)
    const demands = [...(this.#watch.known?.demands ?? [])]
    const wrapped = new Map<Hex, Uint8Array>()
    const required: RequiredTransaction[] = []
    for (const { transaction, sidecar: given, index } of signed ?? own) {
      const sidecar = given && (await this.#convertOnce(given))
      if (sidecar) wrapped.set(transaction.hash, encodeWithSidecar(transaction, sidecar))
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
}
