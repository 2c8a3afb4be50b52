import type { Hex } from 'redoubt/module'

/** The secret through which keystores arrive. */
export const KEYSTORES_SECRET = 'keystores'

/** For `signer.sign`. There is no signing ID here: the signer takes the caller's from the manifest. */
export type SignRequest = {
  readonly pubkey: Hex | Uint8Array
  readonly objectRoot: Hex | Uint8Array
  /** From 0 to 2^64 - 1. It is signed, and not otherwise checked. */
  readonly nonce: bigint | number
}

export type SignReply = {
  readonly pubkey: Hex
  readonly objectRoot: Hex
  readonly signingId: Hex
  readonly nonce: bigint
  readonly chainId: bigint
  /** What the key signed. */
  readonly signingRoot: Hex
  readonly signature: Hex
}

/** From `signer.pubkeys`. */
export type PubkeysReply = { readonly pubkeys: readonly Hex[] }

export type KeystoreFile = {
  /** An EIP-2335 keystore, parsed from its JSON. */
  readonly keystore: unknown
  readonly password: string
}

/**
 * The value of a signer's `keystores` secret. It replaces the signer's whole set of keys.
 *
 * @example
 * await provision(url, { workloadId, operator, values: { 'signer.keystores': packKeystores([{ keystore, password }]) } })
 */
export function packKeystores(keystores: readonly KeystoreFile[]): string {
  return JSON.stringify({ format: 1, keystores: keystores.map(({ keystore, password }) => ({ keystore, password })) })
}
