// secp256k1 in native code, which is many times as fast as JavaScript.

import type { Hex } from 'redoubt/module'
import secp256k1 from 'secp256k1'
import { toHex } from '../../base/bytes.js'
import { keccak } from './keccak.js'

export type Signature = { readonly signature: Uint8Array; readonly parity: number }

/** The 64 bytes of the key that made a signature, r ‖ s. Throws if there is none. */
export function recoverPublicKey(digest: Uint8Array, { signature, parity }: Signature): Uint8Array {
  return secp256k1.ecdsaRecover(signature, parity, digest, false).subarray(1)
}

/** The address that signed a digest. Undefined if the signature is malformed. */
export function recoverAddress(digest: Uint8Array, signature: Signature): Hex | undefined {
  try {
    return toHex(keccak(recoverPublicKey(digest, signature)).subarray(-20))
  } catch {
    return undefined
  }
}

/** Signs 32 bytes with secp256k1. The `signature` is r ‖ s. */
export function signDigest(digest: Uint8Array, secret: Uint8Array): Signature {
  const { signature, recid } = secp256k1.ecdsaSign(digest, secret)
  return { signature, parity: recid }
}

/** The address of a private key of 32 bytes. */
export function addressOfPrivateKey(secret: Uint8Array): Hex {
  return toHex(keccak(secp256k1.publicKeyCreate(secret, false).subarray(1)).subarray(-20))
}
