// A sender's request as plain data, in the form in which it goes to peers and into the journal.
import type { Hex } from 'redoubt/module'
import { fromHex, RPC_CODES, RpcError, toHex } from 'redoubt/module'
import type { Settings } from '../settings.js'
import { readBundle, readTransaction } from './bundle.js'
import type { Intake, Origin } from './intake.js'

export const REQUEST_FORMAT = 1

/** For a transaction, `param` is its hex, and there is no signer. */
export type OrderRequest =
  | { readonly kind: 'bundle' | 'update'; readonly signer: Hex; readonly param: unknown }
  | { readonly kind: 'transaction'; readonly signer?: undefined; readonly param: unknown }

/** With no `txs` and an `orderId`, a bundle that is gone, and still replaces those before it. */
export type PackedRequest = Pick<OrderRequest, 'kind' | 'signer'> &
  Origin & {
    readonly id: string
    /** The bundle's other fields. */
    readonly terms: Readonly<Record<string, unknown>>
    readonly txs: readonly Uint8Array[]
  }

/** Takes a request into the pool. `origin` is set for one that another builder, or an earlier run, took first. */
export type Take = (request: OrderRequest, origin?: Origin) => Promise<{ hash: Hex; origin: Origin }>

export function takerFor({ priority_senders }: Pick<Settings, 'priority_senders'>, intake: Intake): Take {
  return async ({ kind, signer, param }, origin) => {
    if (kind === 'transaction') {
      const decoded = readTransaction(param, 'params[0]')
      return { hash: decoded.transaction.hash, origin: await intake.addTransaction(decoded, origin) }
    }
    const sender = kind === 'update' ? priority_senders.find(({ address }) => address === signer) : undefined
    if (kind === 'update' && !sender)
      throw new RpcError(RPC_CODES.refused, `${signer} is not among this builder's priority_senders`)
    const bundle = readBundle(param)
    return {
      hash: bundle.bundleHash,
      origin: await intake.addBundle(bundle, signer, sender && { isTop: sender.top }, origin),
    }
  }
}

type TakenParam = { readonly txs?: readonly Hex[] | null; readonly [field: string]: unknown }

/** For a request that has been taken, and so has a known shape. */
export function pack(id: string, { kind, signer, param }: OrderRequest, origin: Origin): PackedRequest {
  const given = (kind === 'transaction' ? { txs: [param] } : param) as TakenParam
  const { txs, builders: _, ...terms } = given
  return { id, kind, signer, terms, txs: (txs ?? []).map(fromHex), ...origin }
}

export function unpack({ kind, signer, terms, txs }: PackedRequest): OrderRequest {
  const hex = txs.map(toHex)
  return kind === 'transaction'
    ? { kind, param: hex[0] }
    : { kind, signer: signer as Hex, param: { ...terms, txs: hex } }
}

/** What is left of it once its order has gone. Undefined without a UUID. Its ID differs, as a peer may still want the whole. */
export function remainsOf(packed: PackedRequest): PackedRequest | undefined {
  const { uuid, replacementUuid, replacementNonce = null } = packed.terms
  const terms = { replacementUuid: uuid ?? replacementUuid, replacementNonce }
  return (
    packed.after && {
      ...packed,
      id: packed.txs.length > 0 ? `${packed.id}~` : packed.id,
      kind: 'bundle',
      terms,
      txs: [],
    }
  )
}
