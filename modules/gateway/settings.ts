import {
  constraintsRelaysSchema,
  FABRIC_LIMITS,
  hexSchema,
  httpUrlSchema,
  listenAddressSchema,
  nodeUrlSchema,
  timedChainSchema,
} from 'redoubt/ethereum'
import * as z from 'zod'

/** What decides the gateway's grants, and so cannot be left to an operator. */
export const measuredSchema = z.object({
  listen: listenAddressSchema.default('127.0.0.1:8745'),
  tls: z.enum(['none', 'attested']).default('attested'),
  check_assertions: z.boolean().default(false),
})

export const settingsSchema = z.strictObject({
  chain: timedChainSchema,
  ...measuredSchema.shape,
  node_url: nodeUrlSchema,
  beacon_url: httpUrlSchema,
  relays: constraintsRelaysSchema,
  receivers: z
    .array(hexSchema(48))
    .max(FABRIC_LIMITS.receivers - 1)
    .default([]),
  slashers: z.array(hexSchema(20)).max(64).default([]),
  signing_id: hexSchema(32).optional(),
  at_index: z.boolean().default(false),
  cutoff_ms: z.int().min(1).max(384_000).default(6000),
  close_when_announced: z.boolean().default(false),
  poll_ms: z.int().min(10).max(60_000).default(4000),
  slot_commitments: z.int().min(1).max(FABRIC_LIMITS.constraints).default(FABRIC_LIMITS.constraints),
  slot_gas: z.int().min(21_000).default(10_000_000),
  slot_blobs: z.int().min(0).max(9).default(6),
  min_tip_gwei: z.number().min(0).max(1e9).default(0),
  record_slots: z.int().min(1).default(7200),
})

export type Settings = z.output<typeof settingsSchema>
