// Holds what senders hand in to the chain's rules, and puts it in the pool.

import { hash as digest, randomBytes } from 'node:crypto'
import type { Sidecar } from 'redoubt/ethereum'
import { EXECUTION_FORKS, staticProblem, withSidecar } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { RPC_CODES, RpcError } from 'redoubt/module'
import type { Head } from '../chain-view.js'
import type { Arrival } from '../contract.js'
import { LIMITS, RAW_TRANSACTION_BLOCKS } from '../limits.js'
import { type Bundle, type Decoded, invalid } from './bundle.js'
import type { Order, OrderTransaction } from './order.js'
import type { Pool } from './pool.js'
import type { Replacement, Version } from './replacements.js'

export type IntakeParts = {
  readonly chainId: bigint
  readonly pool: Pool
  head(): Head
  checkSidecar(owner: string, sidecar: Sidecar, version: Sidecar['version']): Promise<Sidecar | undefined>
}

/** What the first builder to take a request decided, which the others keep. `after` is set for one with a UUID. */
export type Origin = {
  readonly arrival: Arrival
  /** The first block that it is for. */
  readonly block: bigint
  readonly orderId: string | undefined
  readonly after?: Version['after'] | undefined
}

type Stamp = { readonly arrival: Arrival; readonly update: Order['update']; readonly origin: Origin | undefined }
type Prepared = { readonly transactions: OrderTransaction[]; readonly wrapped: Map<Hex, Uint8Array> }

export function checkTransaction({ transaction }: Decoded, field: string, chainId: bigint, { fork }: Head): void {
  const isForeign = transaction.chainId !== undefined && transaction.chainId !== chainId
  const problem = isForeign
    ? `is for chain ${transaction.chainId}; this is chain ${chainId}`
    : staticProblem(transaction, EXECUTION_FORKS[fork])
  if (problem) throw invalid(field, `the transaction ${problem}`)
}

export class Intake {
  readonly #parts: IntakeParts
  /** By signer and UUID, the latest request, while its blobs are being checked. */
  readonly #checking = new Map<string, Promise<unknown>>()
  readonly #name = randomBytes(8).toString('hex')
  #lastTime = 0

  constructor(parts: IntakeParts) {
    this.#parts = parts
  }

  /** Requests for one UUID take effect in the order in which they came, however long each takes to check. */
  addBundle(bundle: Bundle, signer: Hex, asUpdate?: { readonly isTop: boolean }, origin?: Origin): Promise<Origin> {
    const arrival = origin?.arrival ?? this.#stamp()
    const terms = { arrival, origin, update: asUpdate && { ...asUpdate, sequence: arrival.time } }
    if (bundle.signingAddress && bundle.signingAddress !== signer)
      throw invalid('signingAddress', "is not the request's signer")
    if (!bundle.replacement) return this.#addBundle(bundle, signer, terms)
    const key = `${signer}/${bundle.replacement.uuid}`
    const adding = (this.#checking.get(key) ?? Promise.resolve()).then(() => this.#addBundle(bundle, signer, terms))
    const turn: Promise<unknown> = adding
      .catch(() => {})
      .then(() => this.#checking.get(key) === turn && this.#checking.delete(key))
    this.#checking.set(key, turn)
    return adding
  }

  async addTransaction(decoded: Decoded, origin?: Origin): Promise<Origin> {
    const arrival = origin?.arrival ?? this.#stamp()
    const { hash, from } = decoded.transaction
    if (decoded.transaction.raw.length > LIMITS.bundleBytes)
      throw invalid('params[0]', `is over the limit of ${LIMITS.bundleBytes} bytes`)
    const owner = `sender ${from}`
    const { transactions, wrapped } = await this.#prepare([decoded], owner, () => 'params[0]', {
      reverting: [hash],
      dropping: [],
    })
    const firstBlock = BigInt(origin?.block ?? this.#parts.head().number + 1n)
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

  #stamp(): Arrival {
    this.#lastTime = Math.max(this.#lastTime + 1, Date.now() * 1000)
    return { time: this.#lastTime, builder: this.#name }
  }

  #versionOf(signer: Hex, replacement: Replacement, id: string | undefined, { arrival, origin }: Stamp): Version {
    if (origin) return { ...replacement, id, arrival, after: origin.after ?? {} }
    return this.#parts.pool.replacements.next(signer, replacement, id, arrival)
  }

  async #addBundle(bundle: Bundle, signer: Hex, terms: Stamp): Promise<Origin> {
    const { decoded, minTimestamp, maxTimestamp, refund, uuid } = bundle
    const { pool, head } = this.#parts
    const { update, origin } = terms
    if (bundle.replacement && decoded.length === 0) {
      const version = this.#versionOf(signer, bundle.replacement, origin?.orderId, terms)
      pool.withdraw(signer, version)
      return { arrival: version.arrival, block: 0n, orderId: version.id, after: version.after }
    }
    const next = head().number + 1n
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
    const replacement = bundle.replacement && this.#versionOf(signer, bundle.replacement, order.id, terms)
    const { arrival } = replacement ?? terms
    pool.add({ order, owner: signer, hash: bundle.bundleHash, uuid, arrival, replacement, wrapped })
    return { arrival, block, orderId: order.id, after: replacement?.after }
  }

  async #prepare(
    list: readonly Decoded[],
    owner: string,
    fieldOf: (at: number) => string,
    { reverting, dropping }: Pick<Bundle, 'reverting' | 'dropping'>,
  ): Promise<Prepared> {
    const head = this.#parts.head()
    const prepared: Prepared = { transactions: [], wrapped: new Map() }
    const version = EXECUTION_FORKS[head.fork].blobs.sidecarVersion
    for (const [at, decoded] of list.entries()) checkTransaction(decoded, fieldOf(at), this.#parts.chainId, head)
    for (const [at, { transaction, sidecar }] of list.entries()) {
      const { hash, blobHashes } = transaction
      if (blobHashes && !sidecar)
        throw invalid(fieldOf(at), 'the transaction has blobs, and must come with its sidecar')
      if (sidecar) {
        const checked = await this.#parts.checkSidecar(owner, sidecar, version)
        if (!checked)
          throw new RpcError(RPC_CODES.params, `${fieldOf(at)}: the transaction has KZG proofs that do not hold`)
        prepared.wrapped.set(hash, withSidecar(transaction, checked))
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
