// RFC 5280, section 5.

import { Malformed } from '../../base/malformed.js'
import { parseAs, VerificationError } from '../errors.js'
import { checkAlgorithmsAgree, isSignedBy, readExtensions, readSigned, type Signed, USAGE } from './certificate.js'
import { type Chained, nameOf } from './chain.js'
import { children, readTime, TAG, tagged } from './der.js'
import type { Validity } from './validity.js'

type ParsedCrl = Signed & {
  readonly issuer: Buffer
  readonly thisUpdate: number
  readonly nextUpdate: number
  readonly serials: ReadonlySet<string>
}

/** A CRL that `signer` has signed. Its dates are still to be checked. */
export type Crl = { readonly signer: Chained; readonly serials: ReadonlySet<string>; readonly validity: Validity }

export function parseCrl(der: Buffer): ParsedCrl {
  const signed = readSigned(der)
  const [version, algorithm, issuer, thisUpdate, nextUpdate, ...optional] = children(signed.body)
  tagged(version, TAG.integer)
  checkAlgorithmsAgree(signed, algorithm)
  const entries = optional[0]?.tag === TAG.sequence ? children(optional[0]) : []
  for (const { critical } of readExtensions(optional.find(({ tag }) => tag === TAG.explicit0)).values()) {
    // A delta CRL, or one limited in scope, says so in a critical extension. Neither lists every revocation.
    if (critical) throw new Malformed('it has a critical extension that this verifier does not know')
  }
  return {
    ...signed,
    issuer: tagged(issuer, TAG.sequence).bytes,
    thisUpdate: readTime(thisUpdate),
    nextUpdate: readTime(nextUpdate),
    serials: new Set(entries.map((entry) => tagged(children(entry)[0], TAG.integer).content.toString('hex'))),
  }
}

export function checkCrl(der: Buffer, signer: Chained, subject: string): Crl {
  const crl = parseAs('CRL_INVALID', subject, () => parseCrl(der))
  const refuse = (finding: string): never => {
    throw new VerificationError('CRL_INVALID', `${subject} ${finding}. Fetch the collateral again.`)
  }
  if (!crl.issuer.equals(signer.subject)) refuse(`names another issuer than ${nameOf(signer)}`)
  if (signer.caDepth === undefined || !(signer.usage & USAGE.crlSign)) {
    refuse(`comes from ${nameOf(signer)}, which may not sign CRLs`)
  }
  if (!isSignedBy(crl, signer.key)) refuse(`does not carry the signature of ${nameOf(signer)}`)
  const validity: Validity = { subject, from: crl.thisUpdate, until: crl.nextUpdate, expiredCode: 'CRL_EXPIRED' }
  return { signer, serials: crl.serials, validity }
}

/** Refuses a certificate that `crl` lists, or that `crl` cannot speak for. */
export function checkNotRevoked(certificate: Chained, { signer, serials, validity }: Crl): void {
  const issuer = certificate.parent ?? certificate
  if (!issuer.subject.equals(signer.subject) || !issuer.publicKey.equals(signer.publicKey)) {
    throw new VerificationError(
      'CRL_INVALID',
      `${validity.subject} comes from ${nameOf(signer)}, not from the CA that issued ${nameOf(certificate)}. Fetch the CRL of ${nameOf(issuer)}.`,
    )
  }
  if (serials.has(certificate.serial)) {
    throw new VerificationError(
      'CERTIFICATE_REVOKED',
      `The certificate ${nameOf(certificate)}, serial ${certificate.serial}, is revoked. Trust nothing that it has signed.`,
    )
  }
}
