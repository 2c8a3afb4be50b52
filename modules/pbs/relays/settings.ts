import { X509Certificate } from 'node:crypto'
import { type ConnectOptions, pinsEveryPeer } from 'redoubt/attestation'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { looseHexOf } from '../../ethereum/hex.js'
import { httpUrl, parseUrl } from '../../ethereum/setting-types.js'

/** The module sets these itself, and another value would break the exchange. */
const OWN_HEADERS = /^(accept|accept-encoding|connection|content-(length|type|encoding)|transfer-encoding|upgrade)$/i

const relayUrl = z.string().transform((text, context): { url: URL; pubkey: Hex } => {
  const url = parseUrl(text)
  const { data: pubkey } = looseHexOf(48).safeParse(url?.username)
  if (url && pubkey) return { url, pubkey }
  const problem = url ? "lacks the relay's public key of 48 bytes" : 'is not an http or https URL'
  context.addIssue({ code: 'custom', message: `${problem}; write it as https://0x<public key>@host` })
  return z.NEVER
})

function isCertificate(pem: string): boolean {
  try {
    return Boolean(new X509Certificate(pem))
  } catch {
    return false
  }
}

const attestation = z
  .strictObject({
    workload_ids: z.array(looseHexOf(32)).min(1).optional(),
    policy: z.unknown().optional(),
    trust_root: z.string().optional(),
    listener: z.string().optional(),
    protocol: z.enum(['post-handshake', 'certificate']).optional(),
    pccs: httpUrl.optional(),
    offline: z.boolean().optional(),
  })
  .transform(({ workload_ids, policy, trust_root, ...rest }, context): ConnectOptions => {
    const options = {
      ...rest,
      workloadId: workload_ids,
      trustRoot: trust_root,
      policy: policy && JSON.stringify(policy),
    }
    const { listener: _, protocol: __, ...checks } = options as ConnectOptions
    try {
      if (pinsEveryPeer(checks)) return options as ConnectOptions
      const advice = 'give workload_ids, or a policy whose every record pins the boot registers'
      context.addIssue({ code: 'custom', message: `is not pinned, so any enclave could pass; ${advice}` })
    } catch (error) {
      context.addIssue({ code: 'custom', message: `cannot be used: ${Object(error).message.replace(/\.$/, '')}` })
    }
    return z.NEVER
  })

const headers = z
  .record(z.string(), z.string().regex(/^[\t -~]*$/, 'must be printable ASCII'))
  .superRefine((table, context) => {
    for (const name of Object.keys(table)) {
      if (/^[\w!#$%&'*+.^`|~-]+$/.test(name) && !OWN_HEADERS.test(name)) continue
      context.addIssue({ code: 'custom', path: [name], message: 'is not a header that can be set' })
    }
  })

export const relaySchema = z
  .strictObject({
    id: z.string().min(1).max(256).optional(),
    url: relayUrl,
    headers: headers.default({}),
    get_params: z.record(z.string(), z.string()).default({}),
    get_header: z.enum(['http', 'stream']).default('http'),
    enable_timing_games: z.boolean().default(false),
    target_first_request_ms: z.int().min(0).optional(),
    frequency_get_header_ms: z.int().min(1).optional(),
    ca: z.string().refine(isCertificate, 'must be a certificate in PEM').optional(),
    attestation: attestation.optional(),
  })
  .superRefine(({ url: { url }, ca, attestation }, context) => {
    for (const [key, isSet] of Object.entries({ ca, attestation })) {
      if (isSet && url?.protocol === 'http:')
        context.addIssue({ code: 'custom', path: [key], message: 'needs an https URL' })
    }
    if (ca && attestation) context.addIssue({ code: 'custom', path: ['ca'], message: 'has no use beside attestation' })
  })

export type RelaySettings = z.output<typeof relaySchema>
