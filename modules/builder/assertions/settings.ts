import { hexSchema, httpUrlSchema } from 'redoubt/ethereum'
import { fieldOf, type Hex } from 'redoubt/module'
import * as z from 'zod'

const HEX = /^(0x)?([0-9a-fA-F]{2})*$/

/** Takes hex, or an artifact of Foundry's, Hardhat's or solc's. Throws what continues the sentence "The file …". */
export function bytecodeIn(text: string): Hex {
  let given: unknown = text.replace(/\s+/g, '')
  if (text.trimStart().startsWith('{')) {
    try {
      const artifact: unknown = JSON.parse(text)
      const bytecode = fieldOf(fieldOf(artifact, 'evm') ?? artifact, 'bytecode')
      given = fieldOf(bytecode, 'object') ?? bytecode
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

export const assertionsSchema = z.array(
  z.strictObject({ adopter: hexSchema(20), code: hexSchema(), args: hexSchema().default('0x') }),
)

/** The code is checked against its ID, so the server may be left to an operator. */
export const measuredOracleSchema = z.object({
  address: hexSchema(20),
  from_block: z.int().min(0),
  da_prover: hexSchema(20).optional(),
})

export const oracleSchema = z
  .strictObject({ ...measuredOracleSchema.shape, da_url: httpUrlSchema.optional() })
  .refine(({ da_url, da_prover }) => !da_url === !da_prover, 'needs both da_url and da_prover, or neither')

export type OracleSettings = z.output<typeof oracleSchema>
export type AssertionSettings = z.output<typeof assertionsSchema>
