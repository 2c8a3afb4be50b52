import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { hexOf, looseHexOf } from '../base/hex-schema.js'

/**
 * Bytes as 0x hex in either case, parsed to lower case: `length` of them, or any number.
 *
 * @example
 * const address = hexSchema(20).parse('0x4E59b44847b379578588920cA78FbF26c0B4956C')
 */
export function hexSchema(length?: number): z.ZodType<Hex, string> {
  if (length !== undefined) return hexOf(length)
  return z
    .string()
    .refine((text) => text.length % 2 === 0 && /^0x[0-9a-fA-F]*$/.test(text), 'must be bytes in hex, starting with 0x')
    .transform((text) => text.toLowerCase() as Hex)
}

/** `length` bytes in hex with or without their 0x, as key files and Commit-Boost's settings have them. */
export function looseHexSchema(length: number): z.ZodType<Hex, string> {
  return looseHexOf(length)
}
