import * as z from 'zod'
import type { Hex } from './bytes.js'

/** Hex of `length` bytes, or of any number, in either case. It gives lower case with `0x`. */
export function hexForm(
  prefix: 'required' | 'optional',
  length: number | undefined,
  message: string,
): z.ZodType<Hex, string> {
  const digits = length === undefined ? '*' : `{${length * 2}}`
  const pattern = new RegExp(`^${prefix === 'required' ? '0x' : '(?:0x)?'}[0-9a-fA-F]${digits}$`)
  return z
    .string()
    .refine((text) => text.length % 2 === 0 && pattern.test(text), message)
    .transform((text) => (text.startsWith('0x') ? text : `0x${text}`).toLowerCase() as Hex)
}

function bytesInHex(length: number | undefined): string {
  return length === undefined ? 'bytes in hex' : `${length} bytes in hex`
}

/**
 * A zod schema for `length` bytes, or any number, as hex with `0x` in either case. It gives lower case.
 *
 * @example
 * const address = hexSchema(20).parse('0x4E59b44847b379578588920cA78FbF26c0B4956C')
 */
export function hexSchema(length?: number): z.ZodType<Hex, string> {
  return hexForm('required', length, `must be ${bytesInHex(length)}, starting with 0x`)
}

/** The same with or without the `0x`, as key files and Commit-Boost's settings have it. */
export function looseHexSchema(length?: number): z.ZodType<Hex, string> {
  return hexForm('optional', length, `must be ${bytesInHex(length)}`)
}

/** A zod schema for a JSON-RPC quantity of up to 256 bits, such as `0x2a`. It gives a bigint. */
export const quantitySchema: z.ZodType<bigint, string> = z
  .string()
  .regex(/^0x[0-9a-fA-F]{1,64}$/, 'must be a number in hex, starting with 0x')
  .transform((text) => BigInt(text))
