import {
  constraintsRelaysSchema,
  hexSchema,
  httpUrlSchema,
  listenAddressSchema,
  moduleNameSchema,
  serverAttestationSchema,
  timedChainSchema,
} from 'redoubt/ethereum'
import * as z from 'zod'

const gateway = z
  .strictObject({
    module: moduleNameSchema.optional(),
    url: httpUrlSchema.optional(),
    attestation: serverAttestationSchema.optional(),
    delegate: hexSchema(48).optional(),
    committer: hexSchema(20)
      .refine((address) => BigInt(address) !== 0n, 'must not be zero')
      .optional(),
  })
  .refine(
    (given) => ['module', 'attestation,url', 'committer,delegate'].includes(Object.keys(given).sort().join()),
    'needs `module`, or `url` with `attestation`, or `delegate` with `committer`',
  )
  .refine(({ url }) => !url?.startsWith('http:'), {
    path: ['url'],
    message: 'must be https, as the gateway is attested',
  })

/** What decides the delegator's grants, and so cannot be left to an operator. */
export const measuredSchema = z.object({
  signer: moduleNameSchema.default('signer'),
  listen: listenAddressSchema.optional(),
  gateway: z.object({ module: moduleNameSchema.optional() }),
})

export const settingsSchema = z
  .strictObject({
    chain: timedChainSchema,
    ...measuredSchema.shape,
    gateway,
    beacon_url: httpUrlSchema,
    relays: constraintsRelaysSchema,
    metadata: z
      .string()
      .regex(/^0x([0-9a-f]{2}){0,1024}$/, 'must be up to 1024 bytes in lower-case hex, starting with 0x')
      .default('0x'),
    lookahead_slots: z.int().min(1).max(64).default(64),
    poll_ms: z.int().min(10).max(60_000).default(4000),
    urc_owner: hexSchema(20).optional(),
  })
  .refine(({ urc_owner, listen }) => !urc_owner || listen, {
    path: ['urc_owner'],
    message: 'needs listen, where the registrations are served',
  })

export type Settings = z.output<typeof settingsSchema>
