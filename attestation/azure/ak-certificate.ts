import type { KeyObject } from 'node:crypto'
import { parseAs, VerificationError } from '../errors.js'
import { keyOf, parseCertificate, USAGE } from '../x509/certificate.js'
import { type Anchor, type ChainContext, type Chained, checkDerChainUnder, nameOf } from '../x509/chain.js'
import { checkValidity } from '../x509/validity.js'
import { AZURE_GLOBAL_CA, AZURE_ROOT, type PinnedIssuer } from './root.js'

/** The same root certifies the vTPMs of Trusted Launch machines, whose memory the host can read. */
export const CONFIDENTIAL_VM_SUFFIX = '.ConfidentialVM.Azure.windows.net'

const SUBJECT = "The attestation key's chain"

/**
 * Checks that Microsoft, or `trustRoot` in its place, certifies `key` as a confidential machine's. `chain` starts with
 * the key's certificate. Gives the time at which the first certificate expires.
 */
export function checkAkCertificate(
  chain: readonly Buffer[],
  key: KeyObject,
  at: number,
  { trustRoot, certificates }: Pick<ChainContext, 'certificates'> & { readonly trustRoot: Anchor | undefined },
): number {
  const root = trustRoot ? issuerOf(trustRoot) : microsoftIssuerOf(chain)
  const leaf = checkDerChainUnder(chain, SUBJECT, { root, certificates })
  checkLeaf(leaf, key)
  const { commonName, from, until } = root
  const subject = `The certificate "${commonName}"`
  return checkValidity([...leaf.validity, { subject, from, until, expiredCode: 'CERTIFICATE_EXPIRED' }], at)
}

function microsoftIssuerOf([leaf, ...intermediates]: readonly Buffer[]): PinnedIssuer {
  if (!leaf || intermediates.length > 0) return AZURE_ROOT
  const { issuer } = parseAs('CERTIFICATE_INVALID', SUBJECT, () => parseCertificate(leaf))
  return issuer.equals(AZURE_GLOBAL_CA.subject) ? AZURE_GLOBAL_CA : AZURE_ROOT
}

function issuerOf({ certificate }: Anchor): PinnedIssuer {
  if (!certificate) throw new TypeError('A trust root for Azure must come with its certificate, which evidence lacks.')
  return parseAs('CERTIFICATE_INVALID', 'The trust root', () => {
    const root = parseCertificate(certificate)
    const { subject, commonName = '', notBefore: from, notAfter: until } = root
    return { subject, key: keyOf(root), commonName, from, until }
  })
}

function checkLeaf(leaf: Chained, key: KeyObject): void {
  if (!leaf.key.equals(key)) {
    throw new VerificationError(
      'AK_MISMATCH',
      `The certificate ${nameOf(leaf)} is for another key than the attestation key in the paravisor's claims. That key may be invented; do not trust the evidence.`,
    )
  }
  if (
    leaf.caDepth !== undefined ||
    !(leaf.usage & USAGE.digitalSignature) ||
    !leaf.commonName?.endsWith(CONFIDENTIAL_VM_SUFFIX)
  ) {
    throw new VerificationError(
      'CERTIFICATE_INVALID',
      `The attestation key is certified as ${nameOf(leaf)}; expected a signing certificate whose name ends in ${CONFIDENTIAL_VM_SUFFIX}. It is not a confidential machine's; do not trust the evidence.`,
    )
  }
}
