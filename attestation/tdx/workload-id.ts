// The workload ID of a TDX guest, as Flashbots' BlockBuilderPolicy contract computes it.
import { keccak_256 } from '@noble/hashes/sha3.js'
import { type Hex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { parseQuote } from './quote.js'

/** The registers in the order they are hashed, with their sizes. */
export const WORKLOAD_REGISTERS = {
  mrtd: 48,
  rtmr0: 48,
  rtmr1: 48,
  rtmr2: 48,
  rtmr3: 48,
  mrconfigid: 48,
  xfam: 8,
  tdattributes: 8,
} as const
type Name = keyof typeof WORKLOAD_REGISTERS
const NAMES = Object.keys(WORKLOAD_REGISTERS) as Name[]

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
  const attributes = masked.length - WORKLOAD_REGISTERS.tdattributes
  const xfam = attributes - WORKLOAD_REGISTERS.xfam
  masked.writeBigUInt64BE(masked.readBigUInt64BE(xfam) ^ 0x3n, xfam)
  masked.writeBigUInt64BE(masked.readBigUInt64BE(attributes) & ~0xd0000000n, attributes)
  return toHex(keccak_256(masked))
}

/** The quote is not verified. */
export function workloadIdOfQuote(quote: Uint8Array, options: WorkloadIdOptions = {}): Hex {
  return hashRegisters(workloadPreimage(parseQuote(quote).report), options)
}
