import { hexOf, httpUrl } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'

const HEX = /^(0x)?([0-9a-fA-F]{2})*$/

/** Takes hex, or an artifact of Foundry's, Hardhat's or solc's. Throws what continues the sentence "The file …". */
export function bytecodeIn(text: string): Hex {
  let given: unknown = text.replace(/\s+/g, '')
  if (text.trimStart().startsWith('{')) {
    try {
      const artifact = JSON.parse(text)
      const { bytecode } = artifact.evm ?? artifact
      given = bytecode?.object ?? bytecode
    } catch {
      throw new Error('is not valid JSON')
    }
  }
  if (typeof given === 'string' && given.includes('__$')) throw new Error('has a library that is not linked')
  if (typeof given !== 'string' || !HEX.test(given))
    throw new Error('is neither creation bytecode in hex nor an artifact with `bytecode`')
  const digits = given.replace(/^0x/, '').toLowerCase()
  if (digits === '') throw new Error('has no bytecode')
  return `0x${digits}`
}

export const assertionGas = z.int().min(1).max(100_000_000).default(3_000_000)

export const bytes = z
  .string()
  .regex(/^0x([0-9a-fA-F]{2})*$/, 'must be bytes in hex, starting with 0x')
  .transform((text) => text.toLowerCase() as Hex)

export const assertionsSchema = z.array(z.strictObject({ adopter: hexOf(20), code: bytes, args: bytes.default('0x') }))

/** The code is checked against its ID, so the server may be left to an operator. */
export const measuredOracleSchema = z.object({
  address: hexOf(20),
  from_block: z.int().min(0),
  da_prover: hexOf(20).optional(),
})

export const oracleSchema = z
  .strictObject({ ...measuredOracleSchema.shape, da_url: httpUrl.optional() })
  .refine(({ da_url, da_prover }) => !da_url === !da_prover, 'needs both da_url and da_prover, or neither')

export type OracleSettings = z.output<typeof oracleSchema>
export type AssertionSettings = z.output<typeof assertionsSchema>
