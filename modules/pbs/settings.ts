import {
  etherAmountSchema,
  httpUrlSchema,
  listenAddressSchema,
  looseHexSchema,
  moduleNameSchema,
  partialChainSchema,
} from 'redoubt/ethereum'
import { fieldOf } from 'redoubt/module'
import * as z from 'zod'
import { loaderSchema } from './key-loaders/loader.js'
import { LIMITS } from './limits.js'
import { relaySchema } from './relays/settings.js'

const positive = z.int().min(1)

const relays = z.array(relaySchema).min(1, 'needs at least one relay').max(LIMITS.relays)

const mux = z
  .strictObject({
    id: z.string().min(1).max(256),
    validator_pubkeys: z.array(looseHexSchema(48)).default([]),
    loader: loaderSchema.optional(),
    timeout_get_header_ms: positive.optional(),
    late_in_slot_time_ms: positive.optional(),
    relays,
  })
  .refine((entry) => entry.loader || entry.validator_pubkeys.length > 0, 'needs validator_pubkeys or a loader')

/** What decides the module's grants, and so cannot be left to an operator. */
export const measuredSchema = z.object({
  listen: listenAddressSchema.default('127.0.0.1:18550'),
  tls: z.enum(['none', 'attested']).default('none'),
  persist: z.boolean().default(true),
  extra_validation_enabled: z.boolean().default(false),
  constraints: z
    .strictObject({
      delegator: moduleNameSchema.optional(),
      signer: moduleNameSchema.optional(),
      without_proof: z.enum(['local', 'best-bid']).default('local'),
    })
    .optional(),
})

export const settingsSchema = z
  .strictObject({
    chain: partialChainSchema,
    ...measuredSchema.shape,
    dialect: z.enum(['commit-boost', 'mev-boost']).default('commit-boost'),
    relays,
    mux: z.array(mux).max(LIMITS.muxes).default([]),
    relay_monitors: z.array(httpUrlSchema).max(LIMITS.relays).default([]),
    relay_check: z.boolean().default(true),
    keep_warm_seconds: z.int().min(0).max(86_400).default(30),
    timeout_get_header_ms: positive.default(950),
    late_in_slot_time_ms: positive.default(2000),
    skip_sigverify: z.boolean().default(false),
    min_bid_eth: etherAmountSchema.default(0n),
    rpc_url: httpUrlSchema.optional(),
    beacon_url: httpUrlSchema.optional(),
    timeout_get_payload_ms: positive.default(4000),
    get_payload_retry_limit: positive.optional(),
    bench_seconds: z
      .int()
      .min(0)
      .max(2 ** 31)
      .default(3600),
    timeout_register_validator_ms: positive.default(3000),
    wait_all_registrations: z.boolean().default(true),
    register_validator_retry_limit: positive.default(3),
    validator_registration_batch_size: positive.default(2000),
    http_timeout_seconds: positive.default(10),
    mux_registry_refresh_interval_seconds: positive.max(2 ** 20).default(384),
    ssv_node_api_url: httpUrlSchema.optional(),
    ssv_public_api_url: httpUrlSchema.optional(),
    record_slots: positive.max(LIMITS.recordSlots).default(1024),
  })
  .superRefine((settings, context) => {
    const refuse = (path: (string | number)[], message: string): void =>
      context.addIssue({ code: 'custom', path, message })
    if (settings.extra_validation_enabled && !settings.rpc_url) refuse(['extra_validation_enabled'], 'needs rpc_url')
    if (settings.constraints && settings.chain?.id === undefined) refuse(['constraints'], "needs the chain's chain_id")
    const owners = new Map<string, string>()
    for (const [at, { id, loader, validator_pubkeys: keys }] of settings.mux.entries()) {
      if (settings.mux.findIndex((other) => other.id === id) < at) refuse(['mux', at, 'id'], 'is used twice')
      if (readsContract(loader) && !settings.rpc_url) refuse(['mux', at, 'loader'], 'needs rpc_url')
      const shared = keys.find((key) => owners.has(key))
      if (shared) refuse(['mux', at, 'id'], `has the key ${shared}, which "${owners.get(shared)}" has too`)
      for (const key of keys) owners.set(key, id)
    }
  })

export function readsContract(loader: unknown): boolean {
  return /^(lido|stader)$/i.test(String(fieldOf(loader, 'registry')))
}

export type Settings = z.output<typeof settingsSchema>
export type MuxSettings = Settings['mux'][number]
