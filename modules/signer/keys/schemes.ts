// The two signature schemes, over secret keys as 32 bytes.
import { randomBytes } from 'node:crypto'
import { PublicKey, SecretKey, Signature, verify } from '@chainsafe/blst'
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { keccak_256 } from '@noble/hashes/sha3.js'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { Scheme } from '../bus/messages.js'

/** `id` is a BLS public key or an address, in lower case. */
export type Key = { readonly scheme: Scheme; readonly id: Hex; readonly secret: Uint8Array }

/** Throws if the bytes are no secret key of the scheme. */
export function keyOf(scheme: Scheme, secret: Uint8Array): Key {
  const id =
    scheme === 'bls'
      ? SecretKey.fromBytes(secret).toPublicKey().toBytes()
      : keccak_256(secp256k1.getPublicKey(secret, false).subarray(1)).subarray(-20)
  // A copy, so that it is no view of a larger buffer.
  return { scheme, id: toHex(id), secret: new Uint8Array(secret) }
}

export function generateKey(scheme: Scheme): Key {
  const secret = scheme === 'bls' ? SecretKey.fromKeygen(randomBytes(32)).toBytes() : secp256k1.utils.randomSecretKey()
  return keyOf(scheme, secret)
}

/** ECDSA signs the root as it is, with no EIP-191 prefix, and gives r ‖ s ‖ v. */
export function signRoot(scheme: Scheme, secret: Uint8Array, root: Uint8Array): Hex {
  if (scheme === 'bls') return SecretKey.fromBytes(secret).sign(root).toHex() as Hex
  const signature = secp256k1.sign(root, secret, { prehash: false, format: 'recovered' })
  return toHex(Uint8Array.of(...signature.subarray(1), 27 + (signature[0] ?? 0)))
}

export function isBlsSignature(signature: Hex, pubkey: Hex, root: Uint8Array): boolean {
  try {
    return verify(root, PublicKey.fromHex(pubkey, true), Signature.fromHex(signature, true))
  } catch {
    return false
  }
}
