import { randomBytes, sign } from 'node:crypto'
import { sha256 } from '../../base/bytes.js'
import { CURVES, type Curve } from './algorithms.js'
import { OID, USAGE } from './certificate.js'
import { children, readBits, readDer, TAG } from './der.js'
import { bits, element, integer, objectId, octets, sequence, TRUE, time } from './der-writer.js'
import { generateKeyPair, type KeyPair } from './p256.js'

/** A certificate with its private key. */
export type Identity = KeyPair & { readonly der: Buffer; readonly name: Buffer; readonly serial: Buffer }

export type Period = { readonly from: number; readonly until: number }

export type CertificateRequest = Period & {
  readonly commonName: string
  readonly organization: string
  /** Left out, the certificate signs itself. */
  readonly issuer?: Identity
  /** Makes a CA that allows this many CAs below it. */
  readonly caDepth?: number
  readonly extensions?: readonly Buffer[]
  /** Left out, a new key is made. */
  readonly key?: KeyPair | undefined
  /** Of the new key. The default is P-256. */
  readonly curve?: Curve
}

export function extension(id: string, value: Buffer, critical = false): Buffer {
  return sequence(objectId(id), ...(critical ? [TRUE] : []), octets(value))
}

const curveOf = ({ publicKey }: KeyPair) => CURVES[publicKey.length === 65 ? 'P-256' : 'P-384']
const keyId = (publicKey: Buffer): Buffer => sha256(publicKey).subarray(0, 20)
const authorityKeyId = ({ publicKey }: KeyPair): Buffer =>
  extension(OID.authorityKeyId, sequence(element(0x80, keyId(publicKey))))

function attribute(id: string, value: string): Buffer {
  return element(TAG.set, sequence(objectId(id), element(TAG.utf8String, Buffer.from(value))))
}

function signBody(key: KeyPair, ...fields: Buffer[]): Buffer {
  const body = sequence(...fields)
  const { signature, hash } = curveOf(key)
  return sequence(body, signature, bits(sign(hash, body, key.privateKey)))
}

function nameFor({ commonName, organization }: CertificateRequest): Buffer {
  return sequence(attribute(OID.commonName, commonName), attribute(OID.organization, organization))
}

/** Makes a certificate, and its key unless one is given. */
export function issueCertificate(request: CertificateRequest): Identity {
  const key = request.key ?? generateKeyPair(request.curve)
  const issuer = request.issuer ?? { ...key, name: nameFor(request) }
  return { ...key, ...certify(sequence(curveOf(key).key, bits(key.publicKey)), request, issuer) }
}

/** The certificate, in DER, of a key that is held elsewhere. `spki` is its SubjectPublicKeyInfo, of any algorithm. */
export function issueCertificateFor(spki: Buffer, request: CertificateRequest & { readonly issuer: Identity }): Buffer {
  return certify(spki, request, request.issuer).der
}

function certify(
  spki: Buffer,
  request: CertificateRequest,
  issuer: KeyPair & { readonly name: Buffer },
): Omit<Identity, keyof KeyPair> {
  const { caDepth, extensions = [] } = request
  const name = nameFor(request)
  // The first byte keeps the integer positive and in its shortest form.
  const serial = element(TAG.integer, Buffer.of(0x40), randomBytes(15))
  const [constraints, usage] =
    caDepth === undefined
      ? [sequence(), bits(Buffer.of(USAGE.digitalSignature), 7)]
      : [sequence(TRUE, integer(caDepth)), bits(Buffer.of(USAGE.keyCertSign | USAGE.crlSign), 1)]
  const der = signBody(
    issuer,
    element(TAG.explicit0, integer(2)),
    serial,
    curveOf(issuer).signature,
    issuer.name,
    sequence(time(request.from), time(request.until)),
    name,
    spki,
    element(
      TAG.explicit3,
      sequence(
        authorityKeyId(issuer),
        extension(OID.subjectKeyId, octets(keyId(readBits(children(readDer(spki))[1])))),
        extension(OID.keyUsage, usage, true),
        extension(OID.basicConstraints, constraints, true),
        ...extensions,
      ),
    ),
  )
  return { der, name, serial }
}

export function issueCrl(issuer: Identity, { from, until }: Period, revoked: readonly Identity[] = []): Buffer {
  const entries = revoked.map(({ serial }) => sequence(serial, time(from)))
  return signBody(
    issuer,
    integer(1),
    curveOf(issuer).signature,
    issuer.name,
    time(from),
    time(until),
    ...(entries.length > 0 ? [sequence(...entries)] : []),
    element(TAG.explicit0, sequence(extension(OID.crlNumber, integer(1)), authorityKeyId(issuer))),
  )
}
