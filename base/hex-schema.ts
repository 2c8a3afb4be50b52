import * as z from 'zod'
import type { Hex } from './bytes.js'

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
