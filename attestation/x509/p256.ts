import { createPublicKey, generateKeyPairSync, type KeyObject, sign, verify } from 'node:crypto'
import { Malformed } from '../malformed.js'

/** `publicKey` is the uncompressed point, 04 ‖ x ‖ y. */
export type KeyPair = { readonly privateKey: KeyObject; readonly publicKey: Buffer }

/** X.509 writes signatures in DER; quotes and collateral as r ‖ s. */
export type SignatureForm = 'der' | 'ieee-p1363'

export function generateKeyPair(): KeyPair {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' })
  return { privateKey, publicKey: publicKey.export({ format: 'der', type: 'spki' }).subarray(-65) }
}

/** Imports x ‖ y. It goes through JWK, which takes OpenSSL 3 half as long as SubjectPublicKeyInfo. */
export function importPublicKey(coordinates: Buffer): KeyObject {
  const x = coordinates.toString('base64url', 0, 32)
  const y = coordinates.toString('base64url', 32)
  try {
    return createPublicKey({ format: 'jwk', key: { kty: 'EC', crv: 'P-256', x, y } })
  } catch {
    throw new Malformed('its key is not a point on P-256')
  }
}

export function signP256(data: Uint8Array, { privateKey }: KeyPair, dsaEncoding: SignatureForm): Buffer {
  return sign('sha256', data, { key: privateKey, dsaEncoding })
}

export function verifyP256(data: Uint8Array, signature: Buffer, key: KeyObject, dsaEncoding: SignatureForm): boolean {
  if (dsaEncoding === 'ieee-p1363' && signature.length !== 64) return false
  return verify('sha256', data, { key, dsaEncoding }, signature)
}
