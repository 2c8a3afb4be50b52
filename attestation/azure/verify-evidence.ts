import { fromHex, type Hex, isZero, sha256, toHex } from '../../base/bytes.js'
import { parseAs, VerificationError } from '../errors.js'
import type { TdxCollateral } from '../tdx/collateral.js'
import { parseQuote } from '../tdx/quote.js'
import { type QuoteContext, type VerifiedQuote, verifyQuote } from '../tdx/verify-quote.js'
import type { AzureFacts, Established, Pcrs } from '../verified.js'
import type { Anchor } from '../x509/chain.js'
import { checkAkCertificate } from './ak-certificate.js'
import type { AzureEvidence } from './evidence.js'
import { parseClaims, reportDataOfClaims } from './hcl-report.js'
import { verifyTpmQuote } from './tpm-quote.js'
import { azureWorkloadId, WORKLOAD_PCRS } from './workload-id.js'

export { AZURE_ROOT_FINGERPRINT } from './root.js'
export { azureWorkloadId, moduleLogPcr, readAzureRegisters } from './workload-id.js'

/** `trustRoot` is the user's own root, which stands in for Microsoft's as `anchor` then does for Intel's. */
export type AzureContext = QuoteContext & { readonly trustRoot: Anchor | undefined }

/** Checks the chain from the TD quote down to the PCRs. It judges no policy. */
export function verifyAzure(
  evidence: AzureEvidence,
  collateral: TdxCollateral | undefined,
  at: number,
  context: AzureContext,
  established: Established,
): { facts: AzureFacts; tcbFindings: readonly string[] } {
  const { facts: td, tcbFindings } = verifyParavisor(evidence, collateral, at, context, established)
  checkClaimsAreQuoted(evidence.claims, td.reportData)
  const { key, userData } = parseAs('EVIDENCE_MALFORMED', "The paravisor's claim set", () =>
    parseClaims(evidence.claims),
  )
  const akCertified = evidence.certificates.length > 0
  const certifiedUntil = akCertified ? checkAkCertificate(evidence.certificates, key, at, context) : Infinity
  const { nonce, pcrs } = verifyTpmQuote(evidence.tpmQuote, key)
  checkWorkloadIsSelected(pcrs)

  const registers = { ...td.registers, ...pcrs }
  const facts: AzureFacts = {
    ...td,
    platform: 'azure-tdx',
    simulated: td.simulated || context.trustRoot !== undefined,
    registers,
    reportData: toHex(userData),
    workloadId: azureWorkloadId(registers),
    tcb: { ...td.tcb, expires: new Date(Math.min(Date.parse(td.tcb.expires), certifiedUntil)).toISOString() },
    azure: { akCertified, tpmNonce: toHex(nonce) },
  }
  Object.assign(established, facts)
  return { facts, tcbFindings }
}

/** The TD quote's own report data and workload ID are the paravisor's, so a later refusal must not show them. */
function verifyParavisor(
  { quote }: AzureEvidence,
  collateral: TdxCollateral | undefined,
  at: number,
  context: QuoteContext,
  established: Established,
): VerifiedQuote {
  const own: Established = {}
  try {
    return verifyQuote(parseQuote(quote), collateral, at, context, own)
  } finally {
    const { reportData: _reportData, workloadId: _workloadId, ...known } = own
    if (known.platform) Object.assign(established, known, { platform: 'azure-tdx' })
  }
}

function checkClaimsAreQuoted(claims: Buffer, reportData: Hex): void {
  const expected = toHex(reportDataOfClaims(claims))
  if (reportData === expected) return
  throw new VerificationError(
    'CLAIMS_MISMATCH',
    `The TD quote's report data is ${reportData}; the paravisor's claims need ${expected}. The claims were altered, or belong to another quote.`,
  )
}

function checkWorkloadIsSelected(pcrs: Pcrs): void {
  const missing = WORKLOAD_PCRS.filter((pcr) => pcrs[`pcr${pcr}`] === undefined)
  if (missing.length === 0) return
  throw new VerificationError(
    'PCR_SELECTION',
    `The TPM quote leaves out PCR ${missing.join(', ')}; it must select ${WORKLOAD_PCRS.join(', ')}, which identify the workload. Have the enclave quote all 24.`,
  )
}

/**
 * Whether verified evidence was made for `reportData`. The TPM's nonce always counts: claims can be fresh while the
 * PCRs beside them are a replay.
 */
export function isAzureBoundTo(evidence: AzureEvidence, facts: AzureFacts, reportData: Buffer): boolean {
  if (reportData.length !== 64) return false
  const nonce = fromHex(facts.azure.tpmNonce)
  const head = reportData.subarray(0, 32)
  const tail = reportData.subarray(32)
  if (evidence.generation === 1) return isZero(tail) && nonce.equals(sha256(evidence.instanceInfo, head))
  return nonce.equals(head) && fromHex(facts.reportData).equals(reportData)
}
