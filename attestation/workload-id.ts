// Workload IDs from evidence and from measurements files.

import { fromHex, type Hex, parseHex, toHex } from '../base/bytes.js'
import { CodedError, messageOf } from '../base/coded-error.js'
import { azureWorkloadId, readAzureRegisters, WORKLOAD_PCRS } from './azure/workload-id.js'
import type { Decoded } from './encodings.js'
import { RefusalError } from './errors.js'
import { decodeEvidence, type Evidence, type EvidenceInput, interpretEvidence } from './evidence.js'
import { nitroWorkloadId, workloadIdOfDocument } from './nitro/workload-id.js'
import {
  hashRegisters,
  WORKLOAD_REGISTERS,
  type WorkloadIdOptions,
  type WorkloadRegisters,
  workloadIdOfQuote,
} from './tdx/workload-id.js'
import type { PlatformKind } from './verified.js'

const MAX_COMBINATIONS = 4096
/** What marks a JSON object as evidence of some kind rather than measurements. */
const EVIDENCE_KEYS = ['evidence', 'quote', 'RawQuote', 'InstanceInfo', 'tdx_quote_base64']

/**
 * The workload ID of evidence from any platform, or of a set of registers. The evidence is not verified.
 *
 * @example
 * computeWorkloadId(await readFile('quote.bin')) // '0x9525…862e'
 */
export function computeWorkloadId(source: EvidenceInput | WorkloadRegisters, options: WorkloadIdOptions = {}): Hex {
  const [id, ...others] = computeWorkloadIds(source, options)
  if (id && others.length === 0) return id
  throw invalid(`they give ${others.length + 1} workload IDs, which only computeWorkloadIds can return`)
}

/**
 * Every workload ID in a file: a quote, an evidence document, or measurements. Where measurements list several values
 * for a register, each combination counts, with `mrtd` changing slowest.
 *
 * @example
 * computeWorkloadIds(await readFile('measurements.json'), { formula: 'masked' }) // ['0x6827…6661', '0x56d5…8386']
 */
export function computeWorkloadIds(source: EvidenceInput, options: WorkloadIdOptions = {}): Hex[] {
  let decoded: Decoded | undefined
  try {
    decoded = decodeEvidence(source)
    const isEvidence = Buffer.isBuffer(decoded) || Object.keys(decoded).some((key) => EVIDENCE_KEYS.includes(key))
    return isEvidence ? [idOfEvidence(interpretEvidence(decoded), options)] : idsOfMeasurements(decoded, options)
  } catch (error) {
    // Nothing was checked, so nothing is refused.
    if (!(error instanceof RefusalError)) throw error
    throw decoded ? new CodedError(error.code, error.message) : invalid(messageOf(error.cause ?? error))
  }
}

/** Which platform's registers a measurements file holds. */
export function platformOfMeasurements(file: object): PlatformKind {
  const pcrs = Object.entries(file).filter(([key]) => /^pcr\d+$/i.test(key))
  if (pcrs.length === 0) return 'tdx'
  const [value] = [pcrs[0]?.[1]].flat()
  return (typeof value === 'string' ? parseHex(value) : value)?.length === 32 ? 'azure-tdx' : 'nitro'
}

function idOfEvidence(evidence: Evidence, options: WorkloadIdOptions): Hex {
  checkFormulaFits(evidence.platform, options)
  if (evidence.platform === 'nitro') return workloadIdOfDocument(evidence.document)
  if (evidence.platform === 'azure-tdx') return azureWorkloadId(readAzureRegisters(evidence.azure))
  return workloadIdOfQuote(evidence.quote, options)
}

function idsOfMeasurements(file: object, options: WorkloadIdOptions): Hex[] {
  const platform = platformOfMeasurements(file)
  checkFormulaFits(platform, options)
  if (platform === 'tdx') {
    return combinations(file, WORKLOAD_REGISTERS).map((each) =>
      hashRegisters(Buffer.concat(Object.values(each).map(fromHex)), options),
    )
  }
  if (platform === 'nitro') {
    // An image without modules leaves PCR16 as it was.
    const hasLog = Object.keys(file).some((key) => key.toLowerCase() === 'pcr16')
    return combinations(file, { pcr0: 48, pcr1: 48, pcr2: 48, ...(hasLog && { pcr16: 48 }) }).map(nitroWorkloadId)
  }
  const sizes = { ...Object.fromEntries(WORKLOAD_PCRS.map((index) => [`pcr${index}`, 32])), tdattributes: 8 }
  return combinations(file, sizes).map(azureWorkloadId)
}

function checkFormulaFits(platform: PlatformKind, { formula = 'current' }: WorkloadIdOptions): void {
  if (platform === 'tdx' || formula === 'current') return
  throw new CodedError('OPTION_INVALID', `The formula "${formula}" is for TDX; ${platform} has only "current".`)
}

/** Each combination has the keys of `sizes`, in their order. */
function combinations(file: object, sizes: Readonly<Record<string, number>>): Record<string, Hex>[] {
  let all: Record<string, Hex>[] = [{}]
  const fail = (finding: string): never => {
    throw invalid(finding, Object.keys(sizes))
  }
  for (const [name, size] of Object.entries(sizes)) {
    // Flashbots' tools write both `mrtd` and `mrTd`.
    const given = Object.entries(file).filter(([key]) => key.toLowerCase() === name)
    if (given.length > 1) fail(`${name} is given twice`)
    const values: unknown[] = given.flatMap(([, value]) => value)
    if (values.length === 0) fail(`${name} is missing`)
    if (all.length * values.length > MAX_COMBINATIONS)
      fail(`their lists give more combinations than the limit of ${MAX_COMBINATIONS}`)
    const registers = values.map((value) => {
      const bytes = typeof value === 'string' ? parseHex(value) : value
      if (!(bytes instanceof Uint8Array)) return fail(`${name} is not hex`)
      return bytes.length === size ? toHex(bytes) : fail(`${name} has ${bytes.length} bytes where it needs ${size}`)
    })
    all = all.flatMap((start) => registers.map((register) => ({ ...start, [name]: register })))
  }
  return all
}

function invalid(finding: string, names: readonly string[] = Object.keys(WORKLOAD_REGISTERS)): CodedError {
  return new CodedError(
    'MEASUREMENTS_INVALID',
    `The measurements cannot be used: ${finding}. Pass a quote, or a JSON object with ${names.join(', ')}.`,
  )
}
