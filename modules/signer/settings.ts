import { hash } from 'node:crypto'
import { chainSchema, hexSchema, listenAddressSchema, looseHexSchema } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import * as z from 'zod'
import { LIMITS } from './limits.js'

const keySet = z.union(
  [z.enum(['all', 'generated']), z.array(hexSchema(48))],
  'must be "all", "generated" or a list of public keys',
)

const grantKeys = {
  signing_id: looseHexSchema(32)
    .refine((id) => BigInt(id) !== 0n, 'must not be zero')
    .optional(),
  keys: keySet.default('all'),
  proxy_only: z.boolean().default(false),
  rising_nonce: z.boolean().default(false),
  legacy_route: z.boolean().default(false),
}

export const CLIENT_KEYS: readonly string[] = Object.keys(grantKeys)

const caller = z
  .strictObject(grantKeys)
  .refine(
    (grant) => !(grant.rising_nonce && grant.legacy_route),
    'cannot have both rising_nonce and legacy_route, because the older route has no nonce',
  )
const client = caller.refine(
  (grant) => grant.signing_id || grant.legacy_route,
  'needs a signing_id, or legacy_route = true',
)

const header = z
  .string()
  .regex(/^[\w!#$%&'*+.^`|~-]+$/, "must be a header's name")
  .toLowerCase()

const reverseProxy = z.discriminatedUnion('type', [
  z.strictObject({ type: z.literal('none') }),
  z.strictObject({ type: z.literal('unique'), header }),
  z.strictObject({ type: z.literal('rightmost'), header, trusted_count: z.int().min(1) }),
])

/** What decides the signer's grants, or who may sign what. None of it may be left to an operator. */
export const measuredSchema = z.object({
  /** Bus modules, by name. One that is left out gets the defaults. */
  callers: z.record(z.string(), caller).default({}),
  /** Modules of the Signer API, by the ID in their tokens. */
  clients: z.record(z.string().min(1).max(LIMITS.moduleIdCharacters), client).default({}),
  /** The validator keys under slashing protection. */
  delegation_keys: keySet.default([]),
  allow_losing_delegations: z.boolean().default(false),
  listen: listenAddressSchema.optional(),
  tls: z.enum(['none', 'attested', 'certificate']).default('none'),
  admin: z.boolean().default(false),
  generate_keys: z.int().min(0).max(LIMITS.generatedKeys).default(0),
  import_keys: z.boolean().optional(),
  threads: z.int().min(1).max(LIMITS.threads).optional(),
})

export const settingsSchema = z.strictObject({
  chain: chainSchema,
  ...measuredSchema.shape,
  jwt_auth_fail_limit: z.uint32().default(3),
  jwt_auth_fail_timeout_seconds: z.uint32().default(300),
  reverse_proxy: reverseProxy.default({ type: 'none' }),
  record_entries: z.int().min(1).max(LIMITS.recordEntries).default(100_000),
})

export type Settings = z.output<typeof settingsSchema>
export type MeasuredSettings = z.output<typeof measuredSchema>
export type ReverseProxy = Settings['reverse_proxy']

/** The ID that the manifest gives a bus module, or else one derived from the module's name. */
export function signingIdOf({ callers }: Pick<Settings, 'callers'>, module: string): Hex {
  const given = Object.hasOwn(callers, module) ? callers[module] : undefined
  return given?.signing_id ?? toHex(hash('sha256', `redoubt/signing-id/1/${module}`, 'buffer'))
}
