// RFC 5280. Node's X509Certificate is slow to construct, and reads neither CRLs nor Intel's extension.
import type { KeyObject } from 'node:crypto'
import { Malformed } from '../../base/malformed.js'
import { CURVES, importKey, KEY_TYPES, keyTypeOf, verifySignature } from './algorithms.js'
import {
  children,
  type Element,
  oid,
  readBits,
  readBoolean,
  readDer,
  readOid,
  readSmallInteger,
  readTime,
  TAG,
  tagged,
} from './der.js'

export const OID = {
  commonName: oid('2.5.4.3'),
  organization: oid('2.5.4.10'),
  subjectKeyId: oid('2.5.29.14'),
  keyUsage: oid('2.5.29.15'),
  subjectAltName: oid('2.5.29.17'),
  basicConstraints: oid('2.5.29.19'),
  crlNumber: oid('2.5.29.20'),
  authorityKeyId: oid('2.5.29.35'),
  extendedKeyUsage: oid('2.5.29.37'),
} as const

/** The `keyAlgorithm` of a P-256 key. */
export const P256_KEY = CURVES['P-256'].key

/** Bits of the first byte of the key usage extension. */
export const USAGE = { digitalSignature: 0x80, keyCertSign: 0x04, crlSign: 0x02 } as const

/** The envelope that certificates and CRLs share. */
export type Signed = { readonly body: Element; readonly algorithm: Buffer; readonly signature: Buffer }

export type Extensions = ReadonlyMap<string, { readonly critical: boolean; readonly value: Buffer }>

export type Certificate = Signed & {
  /** Hex of the integer as encoded. */
  readonly serial: string
  readonly issuer: Buffer
  readonly subject: Buffer
  readonly commonName: string | undefined
  readonly organization: string | undefined
  readonly notBefore: number
  readonly notAfter: number
  readonly keyAlgorithm: Buffer
  /** The content of the subjectPublicKey bit string. */
  readonly publicKey: Buffer
  /** How many more CAs may stand below this one. Undefined if it is not a CA. */
  readonly caDepth: number | undefined
  readonly usage: number
  readonly extensions: Extensions
}

export function readSigned(der: Buffer): Signed {
  const [body, algorithm, signature, ...rest] = children(readDer(der))
  if (rest.length > 0) throw new Malformed('stray fields follow the signature')
  return {
    body: tagged(body, TAG.sequence),
    algorithm: tagged(algorithm, TAG.sequence).bytes,
    signature: readBits(signature),
  }
}

/** The algorithm is stated twice, and only the inner statement is signed. */
export function checkAlgorithmsAgree(signed: Signed, inner: Element | undefined): void {
  if (!inner?.bytes.equals(signed.algorithm)) throw new Malformed('it names two different signature algorithms')
}

export function isSignedBy({ body, algorithm, signature }: Signed, key: KeyObject): boolean {
  return verifySignature(algorithm, body.bytes, signature, key)
}

export function readExtensions(wrapper: Element | undefined): Extensions {
  const extensions = new Map<string, { critical: boolean; value: Buffer }>()
  for (const extension of wrapper ? children(readDer(wrapper.content)) : []) {
    const fields = children(extension)
    const id = readOid(fields[0])
    if (extensions.has(id)) throw new Malformed('an extension appears twice')
    const critical = fields.length > 2 && readBoolean(fields[1])
    extensions.set(id, { critical, value: tagged(fields.at(-1), TAG.octetString).content })
  }
  return extensions
}

/** Reads the structure of any certificate. Nothing is checked but its form. */
export function parseCertificate(der: Buffer): Certificate {
  const signed = readSigned(der)
  const fields = children(signed.body)
  if (fields[0]?.tag === TAG.explicit0) fields.shift()
  const [serial, algorithm, issuer, validity, subject, keyInfo, ...optional] = fields
  checkAlgorithmsAgree(signed, algorithm)
  const [notBefore, notAfter] = children(validity)
  const [keyAlgorithm, publicKey] = children(keyInfo)
  const extensions = readExtensions(optional.find(({ tag }) => tag === TAG.explicit3))
  const name = readName(subject)
  return {
    ...signed,
    serial: tagged(serial, TAG.integer).content.toString('hex'),
    issuer: tagged(issuer, TAG.sequence).bytes,
    subject: tagged(subject, TAG.sequence).bytes,
    commonName: name.get(OID.commonName),
    organization: name.get(OID.organization),
    notBefore: readTime(notBefore),
    notAfter: readTime(notAfter),
    keyAlgorithm: tagged(keyAlgorithm, TAG.sequence).bytes,
    publicKey: readBits(publicKey),
    caDepth: readCaDepth(extensions.get(OID.basicConstraints)?.value),
    usage: readUsage(extensions.get(OID.keyUsage)?.value),
    extensions,
  }
}

function readName(name: Element | undefined): Map<string, string | undefined> {
  const attributes = children(name).flatMap((set) => children(set, TAG.set).map((pair) => children(pair)))
  return new Map(attributes.map(([type, value]) => [readOid(type), value?.content.toString()]))
}

function readCaDepth(constraints: Buffer | undefined): number | undefined {
  const [ca, pathLength] = constraints ? children(readDer(constraints)) : []
  if (!ca || !readBoolean(ca)) return undefined
  return pathLength ? readSmallInteger(pathLength) : Number.POSITIVE_INFINITY
}

/** Without the extension, every use is allowed. */
function readUsage(usage: Buffer | undefined): number {
  return usage ? (tagged(readDer(usage), TAG.bitString).content[1] ?? 0) : 0xff
}

/** The certificate's key, which must be of one of the `accepted` types. */
export function keyOf({ keyAlgorithm, publicKey }: Certificate, accepted = KEY_TYPES): KeyObject {
  const type = keyTypeOf(keyAlgorithm)
  if (!type || !accepted.includes(type)) {
    throw new Malformed(`its key is ${type ?? 'of an unknown type'}, where ${accepted.join(' or ')} belongs`)
  }
  return importKey(type, publicKey)
}
