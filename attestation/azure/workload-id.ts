import { keccak_256 } from '@noble/hashes/sha3.js'
import { asBuffer, type Hex, parseHex, sha256, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { ATTRIBUTE, parseQuote, registersOf } from '../tdx/quote.js'
import type { AzureRegisters } from '../verified.js'
import type { AzureEvidence } from './evidence.js'
import { readAzureDocument } from './evidence.js'
import { readTpmQuote } from './tpm-quote.js'
import { PCR_BYTES } from './tpm-structures.js'

/** Only a restart of the machine resets this PCR, unlike 16 and 23. */
export const MODULE_LOG_PCR = 15

/**
 * 4, 9 and 11 hold the image. 12 and 13 hold what its boot stub takes from the disk or the firmware (a command line,
 * credentials, add-ons, extensions), by which the machine's owner could otherwise change the image unseen.
 */
export const WORKLOAD_PCRS = [4, 9, 11, 12, 13, MODULE_LOG_PCR] as const

/** With it the preimage has 222 bytes, where TDX's always has 304. */
const DOMAIN = Buffer.from('redoubt/workload/azure-tdx/1\0')

/** A module log's digests are SHA-384, and the PCR takes SHA-256. */
export function pcrDigestsOf(logDigests: readonly Buffer[]): Buffer[] {
  return logDigests.map((digest) => sha256(digest))
}

/** What PCR 15 holds once a module log with these digests has been measured. */
export function moduleLogPcr(logDigests: readonly Buffer[]): Buffer {
  return pcrDigestsOf(logDigests).reduce((pcr, digest) => sha256(pcr, digest), Buffer.alloc(PCR_BYTES))
}

/**
 * The workload ID of an Azure guest, from `pcr4`, `pcr9`, `pcr11`, `pcr12`, `pcr13`, `pcr15` and `tdattributes`, each
 * as bytes or hex.
 *
 * @example
 * azureWorkloadId(readAzureRegisters(readAzureDocument(json)))
 */
export function azureWorkloadId(registers: Readonly<Record<string, Uint8Array | string | undefined>>): Hex {
  function read(name: string, size: number): Buffer {
    const value = registers[name]
    const bytes = typeof value === 'string' ? parseHex(value) : value
    if (bytes instanceof Uint8Array && bytes.length === size) return Buffer.from(bytes)
    throw new CodedError(
      'MEASUREMENTS_INVALID',
      `${name} is ${value === undefined ? 'missing' : `not ${size} bytes`}. An Azure workload ID needs PCRs ${WORKLOAD_PCRS.join(', ')} and tdattributes.`,
    )
  }
  const pcrs = WORKLOAD_PCRS.map((pcr) => read(`pcr${pcr}`, PCR_BYTES))
  const debug = read('tdattributes', 8).readBigUInt64LE() & ATTRIBUTE.debug
  return toHex(keccak_256(Buffer.concat([DOMAIN, ...pcrs, Buffer.of(debug ? 1 : 0)])))
}

/** The registers that a document states. No signature is checked. */
export function readAzureRegisters({ quote, tpmQuote }: AzureEvidence): AzureRegisters {
  return { ...registersOf(parseQuote(quote).report), ...readTpmQuote(tpmQuote).pcrs }
}

/** The workload ID and the TD quote in a document as the device writes it. No signature is checked. */
export function identifyAzureDocument(document: Uint8Array): { workloadId: Hex; quote: Uint8Array } {
  const evidence = readAzureDocument(JSON.parse(asBuffer(document).toString()))
  return { workloadId: azureWorkloadId(readAzureRegisters(evidence)), quote: evidence.quote }
}
