import { chainSchema, etherAmountSchema, hexSchema, nodeUrlSchema } from 'redoubt/ethereum'
import * as z from 'zod'

export const settingsSchema = z.strictObject({
  chain: chainSchema,
  rpc_url: nodeUrlSchema,
  policy: hexSchema(20).optional(),
  encoding: z.enum(['flat', 'tuple']).default('flat'),
  verifier_fee_eth: etherAmountSchema.default(0n),
  check_seconds: z.number().min(0.1).max(86_400).default(6),
})

export type Settings = z.output<typeof settingsSchema>
