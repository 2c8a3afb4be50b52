import * as z from 'zod'
import { chainSchema } from '../../ethereum/forks/chains.js'
import { hexOf } from '../../ethereum/hex.js'
import { nodeUrl, wei } from '../../ethereum/settings.js'

export const settingsSchema = z.strictObject({
  chain: chainSchema,
  rpc_url: nodeUrl,
  policy: hexOf(20).optional(),
  encoding: z.enum(['flat', 'tuple']).default('flat'),
  verifier_fee_eth: wei.default(0n),
  check_seconds: z.number().min(0.1).max(86_400).default(6),
})

export type Settings = z.output<typeof settingsSchema>
