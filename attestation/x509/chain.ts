import type { KeyObject } from 'node:crypto'
import { sha256, toHex } from '../../base/bytes.js'
import { printable } from '../../base/malformed.js'
import { remember, type Store } from '../../base/memo.js'
import { parseAs, VerificationError } from '../errors.js'
import { KEY_TYPES, type KeyType } from './algorithms.js'
import { type Certificate, isSignedBy, keyOf, OID, parseCertificate, USAGE } from './certificate.js'
import { decodePemBlock, splitPem } from './pem.js'
import type { Validity } from './validity.js'

/** The one root that a chain may end in. A root inside the evidence proves nothing until it matches this. */
export type Anchor = {
  /** SHA-256 of the root's DER, in hex with `0x`. */
  readonly fingerprint: string
  /** The root's DER, for evidence that does not carry its root. */
  readonly certificate?: Buffer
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

/** A trusted root that the evidence does not carry: its name in DER, and its key. */
export type RootKey = { readonly subject: Buffer; readonly key: KeyObject }

const MAX_CHAIN_LENGTH = 10

/** What a chain is checked against. `id` stands for all of it in the store's keys. */
type Rules = {
  readonly id: string
  readonly keyTypes: readonly KeyType[]
  readonly certificates: Store<Chained>
  checkTop(certificate: Certificate, der: Buffer): void
}

export function nameOf({ commonName = '' }: Certificate): string {
  return `"${printable(commonName)}"`
}

/** Checks one of Intel's PEM chains, which hold only P-256 keys: `length` certificates, leaf first. Gives the leaf. */
export function checkChain(pem: string, length: number, subject: string, context: ChainContext): Chained {
  return parseAs('CERTIFICATE_INVALID', subject, () => {
    const blocks = splitPem(pem)
    if (blocks.length !== length) throw invalid(`${subject} has ${blocks.length} certificates; it must have ${length}.`)
    return checkFrom(blocks, anchored(context, ['P-256']))
  })
}

/** Checks a chain, leaf first and root last, and gives the leaf. */
export function checkDerChain(
  ders: readonly Buffer[],
  subject: string,
  context: ChainContext,
  keyTypes = KEY_TYPES,
): Chained {
  return checkDers(ders, subject, anchored(context, keyTypes))
}

/** Checks a chain, leaf first, whose last certificate `root` has issued, and gives the leaf. The root has no dates. */
export function checkDerChainUnder(
  ders: readonly Buffer[],
  subject: string,
  { root, certificates }: { readonly root: RootKey; readonly certificates: Store<Chained> },
): Chained {
  return checkDers(ders, subject, {
    id: `under:${root.subject.toString('base64')}:${JSON.stringify(root.key.export({ format: 'jwk' }))}`,
    keyTypes: KEY_TYPES,
    certificates,
    checkTop: (certificate) => checkIssuedByRoot(certificate, root),
  })
}

function anchored({ anchor, certificates }: ChainContext, keyTypes: readonly KeyType[]): Rules {
  return {
    id: `${anchor.fingerprint}:${keyTypes.join()}`,
    keyTypes,
    certificates,
    checkTop: (certificate, der) => checkIsAnchor(certificate, der, anchor),
  }
}

function checkDers(ders: readonly Buffer[], subject: string, rules: Rules): Chained {
  if (ders.length < 1 || ders.length > MAX_CHAIN_LENGTH) {
    throw invalid(`${subject} has ${ders.length} certificates; it must have 1 to ${MAX_CHAIN_LENGTH}.`)
  }
  // As text, the certificates serve as keys, and what is remembered shares no memory with the caller's bytes.
  const blocks = ders.map((der) => der.toString('base64'))
  return parseAs('CERTIFICATE_INVALID', subject, () => checkFrom(blocks, rules))
}

function checkFrom(blocks: readonly string[], rules: Rules): Chained {
  return remember(rules.certificates, `${rules.id} ${blocks.join(' ')}`, () => {
    const [block = '', ...above] = blocks
    const parent = above.length > 0 ? checkFrom(above, rules) : undefined
    const der = decodePemBlock(block)
    const certificate = parseCertificate(der)
    if (parent) checkIssuedBy(certificate, parent)
    else rules.checkTop(certificate, der)
    const own: Validity = {
      subject: `The certificate ${nameOf(certificate)}`,
      from: certificate.notBefore,
      until: certificate.notAfter,
      expiredCode: 'CERTIFICATE_EXPIRED',
    }
    const caDepth = parent ? depthBelow(certificate, parent) : certificate.caDepth
    const key = keyOf(certificate, rules.keyTypes)
    return { ...certificate, caDepth, key, parent, validity: [own, ...(parent?.validity ?? [])] }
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
  checkExtensions(certificate)
}

function checkIssuedByRoot(certificate: Certificate, root: RootKey): void {
  if (!certificate.issuer.equals(root.subject) || !isSignedBy(certificate, root.key)) {
    throw new VerificationError(
      'ROOT_UNTRUSTED',
      `The chain ends in ${nameOf(certificate)}, which the trusted root has not signed. Add any missing intermediate certificates; if none is missing, do not trust it.`,
    )
  }
  checkExtensions(certificate)
}

function checkExtensions(certificate: Certificate): void {
  for (const [id, { critical }] of certificate.extensions) {
    if (critical && id !== OID.basicConstraints && id !== OID.keyUsage) {
      throw invalid(`The certificate ${nameOf(certificate)} has a critical extension that this verifier does not know.`)
    }
  }
}

function invalid(finding: string): VerificationError {
  return new VerificationError('CERTIFICATE_INVALID', `${finding} Get an unaltered copy of the chain.`)
}
