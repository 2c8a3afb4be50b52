import { X509Certificate } from 'node:crypto'
import { looseHexSchema, parseHttpUrl, serverAttestationSchema } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'

/** The module sets these itself, and another value would break the exchange. */
const OWN_HEADERS = /^(accept|accept-encoding|connection|content-(length|type|encoding)|transfer-encoding|upgrade)$/i

const relayUrl = z.string().transform((text, context): { url: URL; pubkey: Hex } => {
  const url = parseHttpUrl(text)
  const { data: pubkey } = looseHexSchema(48).safeParse(url?.username)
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
    attestation: serverAttestationSchema.optional(),
  })
  .superRefine(({ url: { url }, ca, attestation }, context) => {
    for (const [key, isSet] of Object.entries({ ca, attestation })) {
      if (isSet && url?.protocol === 'http:')
        context.addIssue({ code: 'custom', path: [key], message: 'needs an https URL' })
    }
    if (ca && attestation) context.addIssue({ code: 'custom', path: ['ca'], message: 'has no use beside attestation' })
  })

export type RelaySettings = z.output<typeof relaySchema>
