import { randomBytes } from 'node:crypto'
import { sha256 } from '../bytes.js'
import { ECDSA_WITH_SHA256, OID, P256_KEY, USAGE } from './certificate.js'
import { TAG } from './der.js'
import { bits, element, integer, objectId, octets, sequence, TRUE, time } from './der-writer.js'
import { generateKeyPair, type KeyPair, signP256 } from './p256.js'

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
}

export function extension(id: string, value: Buffer, critical = false): Buffer {
  return sequence(objectId(id), ...(critical ? [TRUE] : []), octets(value))
}

const keyId = ({ publicKey }: KeyPair): Buffer => sha256(publicKey).subarray(0, 20)
const authorityKeyId = (key: KeyPair): Buffer => extension(OID.authorityKeyId, sequence(element(0x80, keyId(key))))

function attribute(id: string, value: string): Buffer {
  return element(TAG.set, sequence(objectId(id), element(TAG.utf8String, Buffer.from(value))))
}

function signBody(key: KeyPair, ...fields: Buffer[]): Buffer {
  const body = sequence(...fields)
  return sequence(body, ECDSA_WITH_SHA256, bits(signP256(body, key, 'der')))
}

/** Makes a P-256 key and its certificate. */
export function issueCertificate(request: CertificateRequest): Identity {
  const { caDepth, extensions = [] } = request
  const key = generateKeyPair()
  const name = sequence(
    attribute(OID.commonName, request.commonName),
    attribute(OID.organization, request.organization),
  )
  const issuer = request.issuer ?? { ...key, name }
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
    ECDSA_WITH_SHA256,
    issuer.name,
    sequence(time(request.from), time(request.until)),
    name,
    sequence(P256_KEY, bits(key.publicKey)),
    element(
      TAG.explicit3,
      sequence(
        authorityKeyId(issuer),
        extension(OID.subjectKeyId, octets(keyId(key))),
        extension(OID.keyUsage, usage, true),
        extension(OID.basicConstraints, constraints, true),
        ...extensions,
      ),
    ),
  )
  return { ...key, der, name, serial }
}

export function issueCrl(issuer: Identity, { from, until }: Period, revoked: readonly Identity[] = []): Buffer {
  const entries = revoked.map(({ serial }) => sequence(serial, time(from)))
  return signBody(
    issuer,
    integer(1),
    ECDSA_WITH_SHA256,
    issuer.name,
    time(from),
    time(until),
    ...(entries.length > 0 ? [sequence(...entries)] : []),
    element(TAG.explicit0, sequence(extension(OID.crlNumber, integer(1)), authorityKeyId(issuer))),
  )
}
