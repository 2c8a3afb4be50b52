// The keys and signatures that evidence uses: RFC 5480 and 5758 for the curves, RFC 4055 for RSA.
import { createPublicKey, type JsonWebKey, type KeyObject, verify } from 'node:crypto'
import { Malformed } from '../../base/malformed.js'
import { children, type Element, oid, readDer, TAG, tagged } from './der.js'
import { bits, element, objectId, sequence } from './der-writer.js'

const NULL = element(TAG.null)
const algorithm = (id: string, ...parameters: Buffer[]): Buffer => sequence(objectId(oid(id)), ...parameters)

/** Each curve signs with one hash only. `size` is the bytes of a coordinate. */
export const CURVES = {
  'P-256': {
    openssl: 'prime256v1',
    size: 32,
    hash: 'sha256',
    key: algorithm('1.2.840.10045.2.1', objectId(oid('1.2.840.10045.3.1.7'))),
    signature: algorithm('1.2.840.10045.4.3.2'),
  },
  'P-384': {
    openssl: 'secp384r1',
    size: 48,
    hash: 'sha384',
    key: algorithm('1.2.840.10045.2.1', objectId(oid('1.3.132.0.34'))),
    signature: algorithm('1.2.840.10045.4.3.3'),
  },
} as const

export type Curve = keyof typeof CURVES
export type KeyType = Curve | 'RSA'

export const KEY_TYPES: readonly KeyType[] = ['P-256', 'P-384', 'RSA']

const RSA_KEY = algorithm('1.2.840.113549.1.1.1', NULL)
const RSA_BITS = { least: 2048, most: 8192 }
const MAX_RSA_EXPONENT_BYTES = 4

const RSA_SIGNATURE_IDS = {
  sha256: '1.2.840.113549.1.1.11',
  sha384: '1.2.840.113549.1.1.12',
  sha512: '1.2.840.113549.1.1.13',
}

// RFC 4055, section 5: the parameters are NULL, and readers must also accept their absence.
const RSA_SIGNATURES = Object.entries(RSA_SIGNATURE_IDS).flatMap(([hash, id]) =>
  [algorithm(id, NULL), algorithm(id)].map((signature) => ({ hash, signature })),
)

export function keyTypeOf(keyAlgorithm: Buffer): KeyType | undefined {
  return KEY_TYPES.find((type) => keyAlgorithm.equals(type === 'RSA' ? RSA_KEY : CURVES[type].key))
}

/** Imports the content of a subjectPublicKey. */
export function importKey(type: KeyType, publicKey: Buffer): KeyObject {
  const key = type === 'RSA' ? rsaJwk(publicKey) : curveJwk(type, publicKey)
  try {
    // OpenSSL 3 reads a JWK in half the time of DER, but then multiplies the point by the group's order. On P-384 that
    // costs more than it saves, and on a curve of prime order it adds nothing to the check that both forms make.
    if (type !== 'P-384') return createPublicKey({ format: 'jwk', key })
    return createPublicKey({ format: 'der', type: 'spki', key: sequence(CURVES[type].key, bits(publicKey)) })
  } catch {
    throw new Malformed(type === 'RSA' ? 'its RSA key is not valid' : `its key is not a point on ${type}`)
  }
}

function curveJwk(crv: Curve, point: Buffer): JsonWebKey {
  const { size } = CURVES[crv]
  if (point.length !== 1 + 2 * size || point[0] !== 4)
    throw new Malformed(`its key is not an uncompressed ${crv} point`)
  return { kty: 'EC', crv, x: point.toString('base64url', 1, 1 + size), y: point.toString('base64url', 1 + size) }
}

function rsaJwk(publicKey: Buffer): JsonWebKey {
  const [modulus, exponent, ...rest] = children(readDer(publicKey))
  if (rest.length > 0) throw new Malformed('stray fields follow its RSA key')
  const n = readPositive(modulus)
  const e = readPositive(exponent)
  const size = n.length * 8 - (Math.clz32(n.readUInt8()) - 24)
  if (size < RSA_BITS.least || size > RSA_BITS.most) {
    throw new Malformed(`its RSA key has ${size} bits, where ${RSA_BITS.least} to ${RSA_BITS.most} are accepted`)
  }
  // Under an exponent of 1 anyone can sign, and a long one makes each check slow.
  if (e.length > MAX_RSA_EXPONENT_BYTES || e.readUIntBE(0, e.length) < 3) {
    throw new Malformed('its RSA exponent is out of range')
  }
  return { kty: 'RSA', n: n.toString('base64url'), e: e.toString('base64url') }
}

function readPositive(integer: Element | undefined): Buffer {
  const { content } = tagged(integer, TAG.integer)
  const digits = content[0] === 0 ? content.subarray(1) : content
  if (!digits[0] || content.readInt8() < 0) throw new Malformed('a number in its RSA key is not a positive integer')
  return digits
}

/** Checks an X.509 signature. False also when `signatureAlgorithm` is not one that goes with the key. */
export function verifySignature(signatureAlgorithm: Buffer, data: Buffer, signature: Buffer, key: KeyObject): boolean {
  const candidates: readonly { hash: string; signature: Buffer }[] =
    key.asymmetricKeyType === 'rsa'
      ? RSA_SIGNATURES
      : Object.values(CURVES).filter(({ openssl }) => openssl === key.asymmetricKeyDetails?.namedCurve)
  const scheme = candidates.find((candidate) => candidate.signature.equals(signatureAlgorithm))
  return scheme !== undefined && verify(scheme.hash, data, key, signature)
}
