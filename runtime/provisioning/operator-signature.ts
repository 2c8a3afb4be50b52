// EIP-191 personal messages, so that any wallet can act as an operator.
import { secp256k1 } from '@noble/curves/secp256k1.js'
import { keccak_256 } from '@noble/hashes/sha3.js'
import { type Hex, toHex } from '../../base/bytes.js'

/** Ethereum writes the recovery bit last, as 27 or 28. The library writes it first, as 0 or 1. */
const V_OFFSET = 27

function hashMessage(message: string): Uint8Array {
  return keccak_256(Buffer.from(`\x19Ethereum Signed Message:\n${Buffer.byteLength(message)}${message}`))
}

export function isOperatorKey(key: Uint8Array): boolean {
  return secp256k1.utils.isValidSecretKey(key)
}

export function signMessage(message: string, key: Uint8Array): Hex {
  const [recovery = 0, ...rs] = secp256k1.sign(hashMessage(message), key, { prehash: false, format: 'recovered' })
  return toHex(Uint8Array.of(...rs, recovery + V_OFFSET))
}

/** The signer's address in lower case, or undefined for bytes that are no signature. */
export function recoverSigner(message: string, signature: Uint8Array): Hex | undefined {
  try {
    const recovered = Uint8Array.of((signature[64] ?? 0) % V_OFFSET, ...signature.subarray(0, 64))
    const point = secp256k1.Signature.fromBytes(recovered, 'recovered').recoverPublicKey(hashMessage(message))
    return toHex(keccak_256(point.toBytes(false).subarray(1)).subarray(12))
  } catch {
    return undefined
  }
}
