import type { Platform } from '../../../attestation/platform/platform.js'
import type { Hex } from '../../../base/bytes.js'

export type OwnEvidence = {
  readonly workloadId: Hex
  /** Tells whose collateral to fetch. Nitro has none. */
  readonly tdxQuote?: Uint8Array
}

type Reader = (evidence: Uint8Array) => Promise<OwnEvidence>

const readTdx: Reader = async (tdxQuote) => {
  const { workloadIdOfQuote } = await import('../../../attestation/tdx/workload-id.js')
  return { workloadId: workloadIdOfQuote(tdxQuote), tdxQuote }
}

const readNitro: Reader = async (document) => {
  const { workloadIdOfDocument } = await import('../../../attestation/nitro/workload-id.js')
  return { workloadId: workloadIdOfDocument(document) }
}

const readAzure: Reader = async (evidence) => {
  const { identifyAzureDocument } = await import('../../../attestation/azure/workload-id.js')
  const { workloadId, quote } = identifyAzureDocument(evidence)
  return { workloadId, tdxQuote: quote }
}

/** Reads what a platform has just quoted, and loads no other platform's parser. */
export const EVIDENCE_READERS: Readonly<Record<Platform['name'], Reader>> = {
  tdx: readTdx,
  'sim-tdx': readTdx,
  nitro: readNitro,
  'sim-nitro': readNitro,
  'azure-tdx': readAzure,
}
