import { generateKeyPairSync, type KeyObject, sign, verify } from 'node:crypto'
import { CURVES, type Curve, importKey } from './algorithms.js'

/** `publicKey` is the uncompressed point, 04 ‖ x ‖ y. */
export type KeyPair = { readonly privateKey: KeyObject; readonly publicKey: Buffer }

/** X.509 writes signatures in DER; quotes and collateral as r ‖ s. */
export type SignatureForm = 'der' | 'ieee-p1363'

export function generateKeyPair(namedCurve: Curve = 'P-256'): KeyPair {
  const { privateKey, publicKey } = generateKeyPairSync('ec', { namedCurve })
  const pointBytes = 1 + 2 * CURVES[namedCurve].size
  return { privateKey, publicKey: publicKey.export({ format: 'der', type: 'spki' }).subarray(-pointBytes) }
}

/** Imports x ‖ y. */
export function importPublicKey(coordinates: Buffer): KeyObject {
  return importKey('P-256', Buffer.concat([Buffer.of(4), coordinates]))
}

export function signP256(data: Uint8Array, { privateKey }: KeyPair, dsaEncoding: SignatureForm): Buffer {
  return sign('sha256', data, { key: privateKey, dsaEncoding })
}

export function verifyP256(data: Uint8Array, signature: Buffer, key: KeyObject, dsaEncoding: SignatureForm): boolean {
  if (dsaEncoding === 'ieee-p1363' && signature.length !== 64) return false
  return verify('sha256', data, { key, dsaEncoding }, signature)
}
