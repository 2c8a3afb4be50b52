import type { Hex } from 'redoubt/module'
import * as z from 'zod'

export const ZERO_ADDRESS: Hex = `0x${'0'.repeat(40)}`
export const ZERO_HASH: Hex = `0x${'0'.repeat(64)}`

/** `length` bytes as 0x hex in either case, parsed to lower case. */
export function hexOf(length: number): z.ZodType<Hex, string> {
  return z
    .string()
    .regex(new RegExp(`^0x[0-9a-fA-F]{${length * 2}}$`), `must be ${length} bytes in hex, starting with 0x`)
    .transform((text) => text.toLowerCase() as Hex)
}

/** The same with or without its 0x, as key files and Commit-Boost's settings have it. */
export function looseHexOf(length: number): z.ZodType<Hex, string> {
  return z
    .string()
    .regex(new RegExp(`^(0x)?[0-9a-fA-F]{${length * 2}}$`), `must be ${length} bytes in hex`)
    .transform((text): Hex => `0x${text.slice(-length * 2).toLowerCase()}`)
}

export function toHex(bytes: Uint8Array): Hex {
  return `0x${Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('hex')}`
}

export function fromHex(hex: Hex): Buffer {
  return Buffer.from(hex.slice(2), 'hex')
}

/** A JSON-RPC quantity. */
export function toQuantity(value: bigint | number): Hex {
  return `0x${value.toString(16)}`
}

/** Big-endian bytes. None is zero. */
export function toBigInt(bytes: Uint8Array): bigint {
  return bytes.length === 0 ? 0n : BigInt(toHex(bytes))
}

/** A number as `length` big-endian bytes, or as the fewest that hold it. */
export function toBytes(value: bigint, length = 0): Buffer {
  const digits = value === 0n ? '' : value.toString(16)
  return Buffer.from(digits.padStart(Math.max(2 * length, digits.length + (digits.length % 2)), '0'), 'hex')
}
