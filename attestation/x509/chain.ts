import type { KeyObject } from 'node:crypto'
import { sha256, toHex } from '../bytes.js'
import { VerificationError } from '../errors.js'
import { parseAs, printable } from '../malformed.js'
import { remember, type Store } from '../store.js'
import { type Certificate, isSignedBy, keyOf, OID, parseCertificate, USAGE } from './certificate.js'
import { decodePemBlock, splitPem } from './pem.js'
import type { Validity } from './validity.js'

/** The one root that a chain may end in. A root inside the evidence proves nothing until it matches this. */
export type Anchor = {
  /** SHA-256 of the root's DER, in hex with `0x`. */
  readonly fingerprint: string
  /** Says what to do about a chain that ends in `root` instead. */
  explain(root: Certificate): string
}

/** A certificate whose signatures lead to the anchor. Its dates and revocation are still to be checked. */
export type Chained = Certificate & {
  readonly key: KeyObject
  readonly parent: Chained | undefined
  /** Its own period, and those of the certificates above it. */
  readonly validity: readonly Validity[]
}

export type ChainContext = { readonly anchor: Anchor; readonly certificates: Store<Chained> }

export function nameOf({ commonName = '' }: Certificate): string {
  return `"${printable(commonName)}"`
}

/** Checks a PEM chain of `length` certificates, leaf first, and gives the leaf. */
export function checkChain(pem: string, length: number, subject: string, context: ChainContext): Chained {
  return parseAs('CERTIFICATE_INVALID', subject, () => {
    const blocks = splitPem(pem)
    if (blocks.length !== length) throw invalid(`${subject} has ${blocks.length} certificates; it must have ${length}.`)
    return checkFrom(blocks, context)
  })
}

function checkFrom(blocks: readonly string[], context: ChainContext): Chained {
  return remember(context.certificates, `${context.anchor.fingerprint} ${blocks.join(' ')}`, () => {
    const [block = '', ...above] = blocks
    const parent = above.length > 0 ? checkFrom(above, context) : undefined
    const der = decodePemBlock(block)
    const certificate = parseCertificate(der)
    if (parent) checkIssuedBy(certificate, parent)
    else checkIsAnchor(certificate, der, context.anchor)
    const own: Validity = {
      subject: `The certificate ${nameOf(certificate)}`,
      from: certificate.notBefore,
      until: certificate.notAfter,
      expiredCode: 'CERTIFICATE_EXPIRED',
    }
    const caDepth = parent ? depthBelow(certificate, parent) : certificate.caDepth
    return { ...certificate, caDepth, key: keyOf(certificate), parent, validity: [own, ...(parent?.validity ?? [])] }
  })
}

/** A CA may have no more below it than its issuer leaves room for. Under zero, it may issue nothing. */
function depthBelow({ caDepth }: Certificate, parent: Chained): number | undefined {
  return caDepth === undefined ? undefined : Math.min(caDepth, (parent.caDepth ?? 0) - 1)
}

function checkIsAnchor(root: Certificate, der: Buffer, anchor: Anchor): void {
  const fingerprint = toHex(sha256(der))
  if (fingerprint === anchor.fingerprint) return
  throw new VerificationError(
    'ROOT_UNTRUSTED',
    `The chain ends in ${nameOf(root)} with SHA-256 ${fingerprint}; the trusted root has ${anchor.fingerprint}. ${anchor.explain(root)}`,
  )
}

function checkIssuedBy(certificate: Certificate, parent: Chained): void {
  if ((parent.caDepth ?? -1) < 0 || !(parent.usage & USAGE.keyCertSign)) {
    throw invalid(`${nameOf(parent)} may not issue certificates, yet it stands above ${nameOf(certificate)}.`)
  }
  if (!certificate.issuer.equals(parent.subject) || !isSignedBy(certificate, parent.key)) {
    throw invalid(`The certificate ${nameOf(certificate)} is not signed by ${nameOf(parent)}, which stands above it.`)
  }
  for (const [id, { critical }] of certificate.extensions) {
    if (critical && id !== OID.basicConstraints && id !== OID.keyUsage) {
      throw invalid(`The certificate ${nameOf(certificate)} has a critical extension that this verifier does not know.`)
    }
  }
}

function invalid(finding: string): VerificationError {
  return new VerificationError('CERTIFICATE_INVALID', `${finding} Get an unaltered copy of the chain.`)
}
