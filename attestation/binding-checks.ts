import { isZero, sha256, toHex } from '../base/bytes.js'
import { isAzureBoundTo } from './azure/verify-evidence.js'
import type { Binding } from './binding.js'
import { VerificationError } from './errors.js'
import type { Evidence } from './evidence.js'
import type { Facts } from './verified.js'

/** What the evidence has to be about. */
export type Expected = {
  readonly kind: Binding['kind']
  readonly reportData: Buffer
  readonly nonce: Buffer | undefined
}

const RELAYED =
  'It was made for another TLS connection, so something between you and the enclave is relaying it. Connect directly, or through a plain TCP proxy.'
const MEANINGS: Partial<Record<Binding['kind'], string>> = {
  challenge: 'It answers another nonce, so it is stale or a replay. Ask the enclave again.',
  statement: 'It was made for other data or another module.',
  flashtestation: 'It was made for another address or other extended data.',
}

export function checkBinding(evidence: Evidence, facts: Facts, expected: Expected | undefined): void {
  if (!expected) return
  if (facts.platform === 'azure-tdx') checkTpmCovers(expected)
  if (isBoundTo(evidence, facts, expected.reportData)) return
  if (expected.nonce && carriesNonce(evidence, facts, expected.nonce)) return
  throw new VerificationError('BINDING_MISMATCH', `${finding(facts, expected)} ${MEANINGS[expected.kind] ?? RELAYED}`)
}

/** On Azure only the first 32 bytes are tied to the guest. In these two bindings, what matters lies behind them. */
function checkTpmCovers({ kind, reportData }: Expected): void {
  if (kind === 'flashtestation') {
    throw new VerificationError(
      'BINDING_MISMATCH',
      'Azure evidence cannot vouch for a flashtestation. Use a TDX quote.',
    )
  }
  if (kind === 'tls' && isZero(reportData.subarray(0, 32))) {
    throw new VerificationError(
      'BINDING_MISMATCH',
      'Azure evidence from a client with no certificate has a TPM nonce of zero, so it could be a replay. Give the client a certificate.',
    )
  }
}

function finding(facts: Facts, { reportData, nonce }: Expected): string {
  if (facts.platform === 'nitro' && facts.nitro.nonce && nonce) {
    return `The document's nonce is ${facts.nitro.nonce}; expected ${toHex(nonce)}.`
  }
  if (facts.platform === 'azure-tdx' && facts.reportData === toHex(reportData)) {
    return `The TPM quote's nonce is ${facts.azure.tpmNonce}; expected ${toHex(reportData.subarray(0, 32))}.`
  }
  return `The quote's report data is ${facts.reportData ?? 'absent'}; expected ${toHex(reportData)}.`
}

function isBoundTo(evidence: Evidence, facts: Facts, reportData: Buffer): boolean {
  if (evidence.platform === 'azure-tdx' && facts.platform === 'azure-tdx')
    return isAzureBoundTo(evidence.azure, facts, reportData)
  return facts.reportData === toHex(reportData)
}

/** Other programs put a nonce in as it is. That shows freshness just as well. */
function carriesNonce(evidence: Evidence, facts: Facts, nonce: Buffer): boolean {
  if (facts.platform === 'nitro') return facts.nitro.nonce === toHex(nonce)
  if (facts.platform === 'azure-tdx' && facts.azure.tpmNonce === toHex(nonce)) return true
  // Flashbots' first generation hashes it with the document's user data.
  const forms = evidence.platform === 'tdx' && evidence.userData ? [nonce, sha256(evidence.userData, nonce)] : [nonce]
  return forms.some((form) => form.length <= 64 && isBoundTo(evidence, facts, Buffer.concat([form], 64)))
}
