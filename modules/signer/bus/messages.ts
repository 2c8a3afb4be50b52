// What the signer's services take and give.
import type { Delegation } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'

export type Scheme = 'bls' | 'ecdsa'
export type Bytes = Hex | Uint8Array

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

/** A module statement that the signer generated a key. `verifyKeyEvidence` checks it. */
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

export type Seal = Pick<Signed, 'nonce' | 'signingId' | 'signature'>
export type SignedDelegation = Seal & { readonly message: Delegation }
/** For the Universal Registry Contract. */
export type SignedRegistration = Seal & { readonly pubkey: Hex }
