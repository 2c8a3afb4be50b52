// The workload ID of Flashbots' BlockBuilderPolicy contract.
import { keccak_256 } from '@noble/hashes/sha3.js'
import { type Hex, parseHex, toHex } from './bytes.js'
import { CodedError, messageOf } from './coded-error.js'
import { looksLikeJson, MAX_DOCUMENT_BYTES, readEvidence } from './evidence.js'
import { parseJson } from './malformed.js'
import { parseQuote } from './tdx/quote.js'
import { textOf } from './text.js'

/** The registers in the order they are hashed, with their sizes. */
const SIZES = {
  mrtd: 48,
  rtmr0: 48,
  rtmr1: 48,
  rtmr2: 48,
  rtmr3: 48,
  mrconfigid: 48,
  xfam: 8,
  tdattributes: 8,
} as const
type Name = keyof typeof SIZES
const NAMES = Object.keys(SIZES) as Name[]

const MAX_COMBINATIONS = 4096

/** Each register as bytes or hex. */
export type WorkloadRegisters = Readonly<Record<Name, Uint8Array | string>>

export type WorkloadIdOptions = {
  /** `masked` is what policy contracts deployed from July to November 2025 compute. The default is `current`. */
  readonly formula?: 'current' | 'masked' | undefined
}

export function workloadPreimage(registers: Readonly<Record<Name, Uint8Array>>): Buffer {
  return Buffer.concat(NAMES.map((name) => registers[name]))
}

export function hashRegisters(preimage: Buffer, { formula = 'current' }: WorkloadIdOptions = {}): Hex {
  if (formula === 'current') return toHex(keccak_256(preimage))
  if (formula !== 'masked') {
    throw new CodedError('OPTION_INVALID', `The formula is "${formula}"; it must be "current" or "masked".`)
  }
  // The contract reads these little-endian fields as big-endian, so its masks miss the bits they were meant for.
  const masked = Buffer.from(preimage)
  const [xfam, attributes] = [masked.length - 16, masked.length - 8]
  masked.writeBigUInt64BE(masked.readBigUInt64BE(xfam) ^ 0x3n, xfam)
  masked.writeBigUInt64BE(masked.readBigUInt64BE(attributes) & ~0xd0000000n, attributes)
  return toHex(keccak_256(masked))
}

/**
 * The workload ID of a quote or of a set of registers. The quote is not verified.
 *
 * @example
 * computeWorkloadId(await readFile('quote.bin')) // '0x9525…862e'
 */
export function computeWorkloadId(source: Uint8Array | WorkloadRegisters, options: WorkloadIdOptions = {}): Hex {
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
export function computeWorkloadIds(source: Uint8Array | object, options: WorkloadIdOptions = {}): Hex[] {
  const ofQuote = (bytes: Uint8Array): Hex[] => [hashRegisters(workloadPreimage(parseQuote(bytes).report), options)]
  if (source instanceof Uint8Array && !looksLikeJson(source)) return ofQuote(source)
  const file = source instanceof Uint8Array ? readJson(source) : source
  if (typeof file !== 'object' || file === null || Array.isArray(file)) throw invalid('they are not one object')
  if ('evidence' in file) return ofQuote(readEvidence(Buffer.from(JSON.stringify(file))).quote)
  return combinations(file).map((preimage) => hashRegisters(preimage, options))
}

function readJson(bytes: Uint8Array): unknown {
  if (bytes.length > MAX_DOCUMENT_BYTES) throw invalid(`the file is over the limit of ${MAX_DOCUMENT_BYTES} bytes`)
  try {
    return parseJson(textOf(bytes, 'the file'))
  } catch (error) {
    throw invalid(messageOf(error))
  }
}

function combinations(file: object): Buffer[] {
  let preimages = [Buffer.alloc(0)]
  for (const name of NAMES) {
    // Flashbots' tools write both `mrtd` and `mrTd`.
    const given = Object.entries(file).filter(([key]) => key.toLowerCase() === name)
    if (given.length > 1) throw invalid(`${name} is given twice`)
    const values: unknown[] = given.flatMap(([, value]) => value)
    if (values.length === 0) throw invalid(`${name} is missing`)
    if (preimages.length * values.length > MAX_COMBINATIONS) {
      throw invalid(`their lists give more combinations than the limit of ${MAX_COMBINATIONS}`)
    }
    const registers = values.map((value) => readRegister(name, value))
    preimages = preimages.flatMap((start) => registers.map((register) => Buffer.concat([start, register])))
  }
  return preimages
}

function readRegister(name: Name, value: unknown): Uint8Array {
  const bytes = typeof value === 'string' ? parseHex(value) : value
  if (!(bytes instanceof Uint8Array)) throw invalid(`${name} is not hex`)
  if (bytes.length !== SIZES[name]) throw invalid(`${name} has ${bytes.length} bytes where it needs ${SIZES[name]}`)
  return bytes
}

function invalid(finding: string): CodedError {
  return new CodedError(
    'MEASUREMENTS_INVALID',
    `The measurements cannot be used: ${finding}. Pass a quote, or a JSON object with ${NAMES.join(', ')}.`,
  )
}
