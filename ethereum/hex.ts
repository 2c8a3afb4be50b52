import type { Hex } from 'redoubt/module'
import { toHex } from '../base/bytes.js'

/** Twenty zero bytes. */
export const ZERO_ADDRESS: Hex = `0x${'0'.repeat(40)}`

/** Thirty-two zero bytes. */
export const ZERO_HASH: Hex = `0x${'0'.repeat(64)}`

/** A number as JSON-RPC writes it: hex with no leading zeros. */
export function toQuantity(value: bigint | number): Hex {
  return `0x${value.toString(16)}`
}

/** The number that big-endian bytes hold. No bytes are zero. */
export function bytesToBigInt(bytes: Uint8Array): bigint {
  return bytes.length === 0 ? 0n : BigInt(toHex(bytes))
}

/** A number as `length` big-endian bytes, or as the fewest that hold it. */
export function bigIntToBytes(value: bigint, length = 0): Buffer {
  const digits = value === 0n ? '' : value.toString(16)
  return Buffer.from(digits.padStart(Math.max(2 * length, digits.length + (digits.length % 2)), '0'), 'hex')
}
