// Holds what senders hand in to the chain's rules, and puts it in the pool.

import { hash as digest, randomBytes } from 'node:crypto'
import { type BlobSidecar, encodeWithSidecar, type Transaction, transactionProblem } from 'redoubt/ethereum'
import { type Clock, type Hex, RPC_CODES, RpcError, type Serial, serial } from 'redoubt/module'
import type { Arrival } from '../contract.js'
import type { SpokenFork } from '../forks.js'
import { LIMITS, RAW_TRANSACTION_BLOCKS } from '../limits.js'
import type { NextBlock } from '../next-block.js'
import { type Bundle, type Decoded, invalid } from './bundle.js'
import type { Order, OrderTransaction } from './order.js'
import type { Pool } from './pool.js'
import type { Replacement, Version } from './replacements.js'

export type IntakeParts = {
  readonly chainId: bigint
  readonly pool: Pool
  readonly clock: Pick<Clock, 'now'>
  readonly next: Pick<NextBlock, 'target'>
  checkSidecar(owner: string, sidecar: BlobSidecar, version: BlobSidecar['version']): Promise<BlobSidecar | undefined>
}

/** What the first builder to take a request decided, which the others keep. `after` is set for one with a UUID. */
export type Origin = {
  readonly arrival: Arrival
  /** The first block that it is for. */
  readonly block: bigint
  readonly orderId: string | undefined
  readonly after?: Version['after'] | undefined
}

/** When and where a request first came, and whether as a priority update. */
type Stamp = { readonly arrival: Arrival; readonly update: Order['update']; readonly origin: Origin | undefined }
type Prepared = { readonly transactions: OrderTransaction[]; readonly wrapped: Map<Hex, Uint8Array> }

export function checkTransaction(transaction: Transaction, field: string, chainId: bigint, fork: SpokenFork): void {
  const isForeign = transaction.chainId !== undefined && transaction.chainId !== chainId
  const problem = isForeign
    ? `is for chain ${transaction.chainId}; this is chain ${chainId}`
    : transactionProblem(transaction, fork)
  if (problem) throw invalid(field, `the transaction ${problem}`)
}

export class Intake {
  readonly #parts: IntakeParts
  /** By signer and UUID, while a request's blobs are being checked. */
  readonly #locks = new Map<string, { readonly inTurn: Serial; holders: number }>()
  readonly #name = randomBytes(8).toString('hex')
  #lastTime = 0

  constructor(parts: IntakeParts) {
    this.#parts = parts
  }

  /** Requests for one UUID take effect in the order in which they came, however long each takes to check. */
  addBundle(bundle: Bundle, signer: Hex, asUpdate?: { readonly isTop: boolean }, origin?: Origin): Promise<Origin> {
    const arrival = origin?.arrival ?? this.#arrive()
    const stamp = { arrival, origin, update: asUpdate && { ...asUpdate, sequence: arrival.time } }
    if (bundle.signingAddress && bundle.signingAddress !== signer)
      throw invalid('signingAddress', "is not the request's signer")
    if (!bundle.replacement) return this.#addBundle(bundle, signer, stamp)
    const key = `${signer}/${bundle.replacement.uuid}`
    const lock = this.#locks.get(key) ?? { inTurn: serial(), holders: 0 }
    this.#locks.set(key, lock)
    lock.holders++
    return lock
      .inTurn(() => this.#addBundle(bundle, signer, stamp))
      .finally(() => {
        if (--lock.holders === 0) this.#locks.delete(key)
      })
  }

  async addTransaction(decoded: Decoded, origin?: Origin): Promise<Origin> {
    const arrival = origin?.arrival ?? this.#arrive()
    const { hash, from } = decoded.transaction
    if (decoded.transaction.raw.length > LIMITS.bundleBytes)
      throw invalid('params[0]', `is over the limit of ${LIMITS.bundleBytes} bytes`)
    const owner = `sender ${from}`
    const { transactions, wrapped } = await this.#prepare([decoded], owner, () => 'params[0]', {
      reverting: [hash],
      dropping: [],
    })
    const firstBlock = BigInt(origin?.block ?? this.#parts.next.target().number)
    const order = {
      id: hash,
      transactions,
      isLone: true,
      firstBlock,
      lastBlock: firstBlock + RAW_TRANSACTION_BLOCKS - 1n,
    }
    this.#parts.pool.add({ order, owner, hash, arrival, wrapped })
    return { arrival, block: firstBlock, orderId: hash }
  }

  #arrive(): Arrival {
    this.#lastTime = Math.max(this.#lastTime + 1, Math.floor(this.#parts.clock.now() * 1000))
    return { time: this.#lastTime, builder: this.#name }
  }

  #versionOf(signer: Hex, replacement: Replacement, id: string | undefined, { arrival, origin }: Stamp): Version {
    if (origin) return { ...replacement, id, arrival, after: origin.after ?? {} }
    return this.#parts.pool.replacements.next(signer, replacement, id, arrival)
  }

  async #addBundle(bundle: Bundle, signer: Hex, stamp: Stamp): Promise<Origin> {
    const { decoded, minTimestamp, maxTimestamp, refund, uuid } = bundle
    const { pool } = this.#parts
    const { update, origin } = stamp
    if (bundle.replacement && decoded.length === 0) {
      const version = this.#versionOf(signer, bundle.replacement, origin?.orderId, stamp)
      pool.withdraw(signer, version)
      return { arrival: version.arrival, block: 0n, orderId: version.id, after: version.after }
    }
    const next = this.#parts.next.target().number
    const block = BigInt(origin?.block ?? (bundle.blockNumber || next))
    if (block < next) throw invalid('blockNumber', `block ${block} has passed; the next is ${next}`)
    if (!origin && block > next + LIMITS.blocksAhead)
      throw invalid('blockNumber', `is more than the limit of ${LIMITS.blocksAhead} blocks ahead of ${next}`)
    if (maxTimestamp !== undefined && maxTimestamp < (minTimestamp ?? 0n))
      throw invalid('maxTimestamp', 'is before minTimestamp')
    const index = decoded.findIndex(({ transaction }) => transaction.hash === refund?.hash)
    if (refund && index === -1) throw invalid('refundTxHashes', 'names a transaction that is not in the bundle')
    const { transactions, wrapped } = await this.#prepare(decoded, signer, (at) => `txs[${at}]`, bundle)
    const order: Order = {
      id: digest(
        'sha256',
        [signer, uuid, block, minTimestamp, maxTimestamp, bundle.replacement?.uuid].join() + (update ? 'update' : ''),
      ),
      update,
      transactions,
      firstBlock: block,
      lastBlock: block,
      minTimestamp,
      maxTimestamp,
      refund: refund && { percent: BigInt(refund.percent), recipient: refund.recipient, index },
    }
    const replacement = bundle.replacement && this.#versionOf(signer, bundle.replacement, order.id, stamp)
    const { arrival } = replacement ?? stamp
    pool.add({ order, owner: signer, hash: bundle.bundleHash, uuid, arrival, replacement, wrapped })
    return { arrival, block, orderId: order.id, after: replacement?.after }
  }

  async #prepare(
    list: readonly Decoded[],
    owner: string,
    fieldAt: (at: number) => string,
    { reverting, dropping }: Pick<Bundle, 'reverting' | 'dropping'>,
  ): Promise<Prepared> {
    const { fork } = this.#parts.next.target()
    const prepared: Prepared = { transactions: [], wrapped: new Map() }
    const version = fork.blobs.sidecarVersion
    for (const [at, { transaction }] of list.entries())
      checkTransaction(transaction, fieldAt(at), this.#parts.chainId, fork)
    for (const [at, { transaction, sidecar }] of list.entries()) {
      const { hash, blobHashes } = transaction
      if (blobHashes && !sidecar)
        throw invalid(fieldAt(at), 'the transaction has blobs, and must come with its sidecar')
      if (sidecar) {
        const checked = await this.#parts.checkSidecar(owner, sidecar, version)
        if (!checked)
          throw new RpcError(RPC_CODES.params, `${fieldAt(at)}: the transaction has KZG proofs that do not hold`)
        prepared.wrapped.set(hash, encodeWithSidecar(transaction, checked))
      }
      // Copies, since a view would keep its whole buffer alive, and take it along to the engine.
      const own = {
        raw: new Uint8Array(transaction.raw),
        data: new Uint8Array(transaction.data),
        mayRevert: reverting.includes(hash),
        mayDrop: dropping.includes(hash),
        sidecarVersion: sidecar && version,
      } as const
      // On this path objects are extended, not spread, which costs a tenth of the intake's time in Node 20.
      prepared.transactions.push(Object.assign(transaction, own))
    }
    return prepared
  }
}
