import {
  attestationSchema,
  hexOf,
  httpUrl,
  listenAddress,
  moduleName,
  relaysSchema,
  timedChainSchema,
} from 'redoubt/ethereum'
import * as z from 'zod'

const gateway = z
  .strictObject({
    module: moduleName.optional(),
    url: httpUrl.optional(),
    attestation: attestationSchema.optional(),
    delegate: hexOf(48).optional(),
    committer: hexOf(20)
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
  signer: moduleName.default('signer'),
  listen: listenAddress.optional(),
  gateway: z.object({ module: moduleName.optional() }),
})

export const settingsSchema = z
  .strictObject({
    chain: timedChainSchema,
    ...measuredSchema.shape,
    gateway,
    beacon_url: httpUrl,
    relays: relaysSchema,
    metadata: z
      .string()
      .regex(/^0x([0-9a-f]{2}){0,1024}$/, 'must be up to 1024 bytes in lower-case hex, starting with 0x')
      .default('0x'),
    lookahead_slots: z.int().min(1).max(64).default(64),
    poll_ms: z.int().min(10).max(60_000).default(4000),
    urc_owner: hexOf(20).optional(),
  })
  .refine(({ urc_owner, listen }) => !urc_owner || listen, {
    path: ['urc_owner'],
    message: 'needs listen, where the registrations are served',
  })

export type Settings = z.output<typeof settingsSchema>
