// Format 1 of the provisioning exchange. docs/provisioning.md describes it.
import * as z from 'zod'
import type { Hex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { hexSchema } from '../../base/hex-schema.js'

export const PROVISION_PATH = '/v1/provision'
/** The name under which an operator provisions the store's key. */
export const STORE_KEY_NAME = 'store-key'
export const AUTHORIZATION_HEADER = 'redoubt-authorization'
export const PROVISION_LIMITS = { valueBytes: 8 * 2 ** 20, bodyBytes: 16 * 2 ** 20, values: 256 } as const

const format = z.literal(1)
const base64 = z.string().transform((text) => Buffer.from(text, 'base64'))

/** What the enclave answers to GET. Its key is made at boot and lives only in the host's memory. */
export const offerSchema = z.object({ format, enclaveKey: hexSchema(32), sequence: z.int().nonnegative() })

/** Sent in a header, so that the enclave reads no body until it knows that an operator sent it. */
export const authorizationSchema = offerSchema.extend({ digest: hexSchema(32), signature: hexSchema(65) })

export const bodySchema = z.object({
  senderKey: hexSchema(32),
  values: z
    .array(z.object({ name: z.string().max(200), nonce: hexSchema(24), box: base64 }))
    .min(1)
    .max(PROVISION_LIMITS.values),
})

export const outcomeSchema = z.object({
  results: z.array(
    z.object({
      name: z.string(),
      note: z.string().optional(),
      error: z.object({ code: z.string(), message: z.string() }).optional(),
    }),
  ),
})

export type Offer = z.output<typeof offerSchema>

/** What became of one secret or parameter. */
export type ProvisionResult = {
  readonly name: string
  readonly note?: string | undefined
  readonly error?: { readonly code: string; readonly message: string } | undefined
}

/** The text that the operator signs. The key ties it to one boot of one enclave, and the sequence to one use. */
export function statementFor(workloadId: Hex, { enclaveKey, sequence }: Offer, digest: Hex): string {
  return [
    'Redoubt provisioning, format 1',
    `Workload: ${workloadId}`,
    `Enclave key: ${enclaveKey}`,
    `Sequence: ${sequence}`,
    `Body SHA-256: ${digest}`,
  ].join('\n')
}

export function parseRequest<Value>(schema: z.ZodType<Value>, text: string, part: string): Value {
  try {
    return schema.parse(JSON.parse(text))
  } catch {
    throw invalidRequest(`its ${part} is not in format 1, with at most ${PROVISION_LIMITS.values} values`)
  }
}

export function invalidRequest(problem: string): CodedError {
  return new CodedError('REQUEST_INVALID', `The provisioning request is refused: ${problem}.`)
}
