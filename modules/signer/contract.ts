/**
 * The signer's services, typed, for the modules that call it. It imports no code.
 *
 * @module
 */

import type { BidTrace, Delegation } from 'redoubt/ethereum'
import type { Bus, CallOptions, Hex } from 'redoubt/module'

/** The secret through which keystores arrive. */
export const KEYSTORES_SECRET = 'keystores'

export const SECRETS = {
  keystores: KEYSTORES_SECRET,
  jwts: 'jwts',
  adminJwt: 'admin-jwt',
  tlsCert: 'tls-cert',
  tlsKey: 'tls-key',
} as const

export const SERVICES = [
  'pubkeys',
  'keys',
  'sign',
  'signProxy',
  'generateProxy',
  'signBid',
  'record',
  'evidence',
  'api',
  'signDelegation',
  'signRegistration',
  'signReceiver',
] as const

export type Scheme = 'bls' | 'ecdsa'
type Bytes = Hex | Uint8Array

/** There is no signing ID here: the signer takes the caller's from the manifest. */
type Message = {
  readonly objectRoot: Bytes
  /** From 0 to 2^64 - 1. Under `rising_nonce` it must be above the caller's last. */
  readonly nonce: bigint | number
}

export type SignRequest = Message & { readonly pubkey: Bytes }
/** `proxy` is a BLS public key or an address. */
export type SignProxyRequest = Message & { readonly proxy: Bytes }

export type Signed = {
  readonly objectRoot: Hex
  readonly signingId: Hex
  readonly nonce: bigint
  readonly chainId: bigint
  /** What the key signed. */
  readonly signingRoot: Hex
  /** 96 bytes for BLS. For ECDSA r, s and v, which is 27 or 28. */
  readonly signature: Hex
}

export type SignReply = Signed & { readonly pubkey: Hex }
export type SignProxyReply = Signed & { readonly proxy: Hex }

export type PubkeysReply = { readonly pubkeys: readonly Hex[] }

/** A validator key, with the caller's own proxies of it. */
export type KeyListing = {
  readonly consensus: Hex
  readonly proxyBls: readonly Hex[]
  readonly proxyEcdsa: readonly Hex[]
}

export type SignedProxyDelegation = {
  readonly message: { readonly delegator: Hex; readonly proxy: Hex }
  readonly signature: Hex
}

export type RecordEntry = {
  /** Counts one module's signatures, from 0. */
  readonly sequence: number
  /** Unix milliseconds. */
  readonly time: number
  /** The first four have a signing ID and a nonce. */
  readonly kind: 'commitment' | 'delegation' | 'registration' | 'receiver' | 'proxy-delegation' | 'legacy' | 'bid'
  /** The public key or address that signed. */
  readonly key: Hex
  readonly objectRoot: Hex
  readonly signingId?: Hex
  readonly nonce?: bigint
}

export type RecordRange = { readonly from?: number | undefined; readonly limit?: number | undefined }

export type RecordReply = {
  readonly entries: readonly RecordEntry[]
  /** The sequence of the oldest entry that is kept, and the one that the next signature gets. */
  readonly first: number
  readonly next: number
  /** Under `rising_nonce`, the highest nonce that has been used. */
  readonly lastNonce?: bigint
}

/** A module statement that the signer generated a key. `verifyKeyEvidence` from `redoubt` checks it. */
export type KeyEvidence = { readonly statement: string; readonly evidence: Hex }

/** One request of Commit-Boost's Signer API, without its token: the bus says who calls. */
export type ApiRequest = {
  readonly method: string
  readonly url: string
  readonly contentType?: string | undefined
  readonly body: Uint8Array
}
export type ApiReply = {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>
  readonly body: string
}

export type { Delegation }

type Seal = Pick<Signed, 'nonce' | 'signingId' | 'signature'>
export type SignedDelegation = Seal & { readonly message: Delegation }
/** For the Universal Registry Contract. */
export type SignedRegistration = Seal & { readonly pubkey: Hex }

type Services = {
  signDelegation: [request: Delegation, reply: SignedDelegation]
  signRegistration: [request: { readonly pubkey: Bytes; readonly owner: Bytes }, reply: SignedRegistration]
  signReceiver: [request: { readonly pubkey: Bytes; readonly slot: number }, reply: Seal & { readonly pubkey: Hex }]
  api: [request: ApiRequest, reply: ApiReply]
  pubkeys: [request: undefined, reply: PubkeysReply]
  keys: [request: undefined, reply: { readonly keys: readonly KeyListing[] }]
  sign: [request: SignRequest, reply: SignReply]
  signProxy: [request: SignProxyRequest, reply: SignProxyReply]
  generateProxy: [request: { readonly pubkey: Bytes; readonly scheme: Scheme }, reply: SignedProxyDelegation]
  signBid: [request: BidTrace, reply: { readonly signature: Hex }]
  record: [request: RecordRange | undefined, reply: RecordReply]
  evidence: [request: { readonly key: Bytes; readonly challenge?: Bytes }, reply: KeyEvidence]
}

type Method<Request, Reply> = undefined extends Request
  ? (request?: Request, options?: CallOptions) => Promise<Reply>
  : (request: Request, options?: CallOptions) => Promise<Reply>

export type SignerClient = { readonly [Name in keyof Services]: Method<Services[Name][0], Services[Name][1]> }

/**
 * The services of the signer that the manifest names `module`. Each needs its own entry in `calls`.
 *
 * @example
 * const signer = signerClient(context.bus)
 * const { message } = await signer.generateProxy({ pubkey, scheme: 'ecdsa' })
 * const { signature } = await signer.signProxy({ proxy: message.proxy, objectRoot, nonce: 1n })
 */
export function signerClient(bus: Bus, module = 'signer'): SignerClient {
  const method = (service: string) => (request?: unknown, options?: CallOptions) =>
    bus.call(`${module}.${service}`, request, options)
  return Object.fromEntries(SERVICES.map((service) => [service, method(service)])) as SignerClient
}
