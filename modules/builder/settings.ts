import {
  chainSchema,
  etherAmountSchema,
  hexSchema,
  httpUrlSchema,
  listenAddressSchema,
  moduleNameSchema,
  nodeUrlSchema,
} from 'redoubt/ethereum'
import * as z from 'zod'
import { assertionGas, assertionsSchema, measuredOracleSchema, oracleSchema } from './assertions/settings.js'

/** What decides the builder's grants, or what a sender relies on. None of it may be left to an operator. */
export const measuredSchema = z.object({
  listen: listenAddressSchema.default('127.0.0.1:8645'),
  tls: z.enum(['none', 'attested']).default('attested'),
  signer: moduleNameSchema.default('signer'),
  flashtestation: z
    .union([moduleNameSchema, z.literal(false)], "must be a module's name, or false")
    .default('flashtestation'),
  gateway: moduleNameSchema.optional(),
  allow_unproven_blocks: z.boolean().default(false),
  share_orders: z.boolean().default(false),
  store_orders: z.boolean().default(false),
  live_status: z.boolean().default(false),
  sort: z.enum(['profit', 'profit-per-gas']).default('profit'),
  assertions: assertionsSchema.default([]),
  state_oracle: measuredOracleSchema.optional(),
  assertion_gas: assertionGas,
  promise_or_assertion: z.enum(['assertion', 'promise']).default('assertion'),
  priority_senders: z
    .array(z.strictObject({ address: hexSchema(20), top: z.boolean().default(false) }))
    .max(256)
    .default([]),
  ordering: z
    .strictObject({
      module: moduleNameSchema,
      timeout_ms: z.int().min(1).max(60_000).default(250),
      on_failure: z.enum(['stop', 'fall-back']).default('stop'),
    })
    .optional(),
})

export const settingsSchema = z.strictObject({
  chain: chainSchema,
  ...measuredSchema.shape,
  state_oracle: oracleSchema.optional(),
  node_url: nodeUrlSchema,
  beacon_url: httpUrlSchema,
  relays: z
    .array(
      z.strictObject({
        id: z.string().min(1).max(256).optional(),
        url: httpUrlSchema,
        constraints: z.enum(['stream', 'poll']).optional(),
      }),
    )
    .min(1, 'needs at least one relay')
    .max(64),
  pubkey: hexSchema(48).optional(),
  extra_data: z
    .string()
    .refine((text) => Buffer.byteLength(text) <= 32, 'must have at most 32 bytes')
    .default('Redoubt'),
  subsidy_eth: etherAmountSchema.default(0n),
  margin_percent: z.int().min(0).max(100).default(0),
  funders: z.array(hexSchema(20)).max(64).default([]),
  order_ms: z.int().min(1).max(60_000).default(1000),
  deadline_ms: z.int().min(-12_000).max(12_000).default(2000),
  set_node_gas_limit: z.boolean().default(false),
  mempool: z.boolean().default(false),
  pool_orders: z.int().min(1).max(1_000_000).default(50_000),
  pool_mib: z.int().min(1).max(1024).default(256),
  signer_orders: z.int().min(1).default(1000),
})

export type Settings = z.output<typeof settingsSchema>
