// Commit-Boost's bearer tokens: HS256, bound to one route and one body.
import { keccak_256 } from '@noble/hashes/sha3.js'
import { compactVerify, decodeJwt } from 'jose'
import { looseHexSchema } from 'redoubt/ethereum'
import { toHex } from 'redoubt/module'
import * as z from 'zod'

const LEEWAY_SECONDS = 10

const claimsSchema = z.object({
  exp: z.number().nonnegative().refine(Number.isInteger),
  module: z.string().optional(),
  admin: z.boolean().optional(),
  route: z.string().optional(),
  payload_hash: looseHexSchema(32).nullish(),
})

export type Claims = z.output<typeof claimsSchema>

export type Use = {
  readonly path: string
  readonly body: Uint8Array
  readonly nowMs: number
  /** Whether a token of the older form, which names no route and no body, will do. */
  readonly mayBeUnbound: boolean
}

/** What a token claims, before anything is known of its signature. */
export function claimsOf(token: string): Claims | undefined {
  try {
    return claimsSchema.parse(decodeJwt(token))
  } catch {
    return undefined
  }
}

export function isSignedWith(token: string, secret: string): Promise<boolean> {
  return compactVerify(token, Buffer.from(secret), { algorithms: ['HS256'] }).then(
    () => true,
    () => false,
  )
}

/** Why the claims do not cover this use, if they do not. */
export function claimsProblem(claims: Claims, { path, body, nowMs, mayBeUnbound }: Use): string | undefined {
  const { exp, route, payload_hash: payloadHash } = claims
  if (exp < Math.floor(nowMs / 1000) - LEEWAY_SECONDS) return 'it has expired'
  if (route === undefined && !payloadHash && mayBeUnbound) return undefined
  if (route === undefined) return 'it names no route, as only the tokens of a client with legacy_route may'
  if (route !== path) return 'it is for another route'
  if (body.length === 0) return payloadHash ? 'it has a payload_hash, but the request has no body' : undefined
  if (!payloadHash) return 'it has no payload_hash, but the request has a body'
  return payloadHash === toHex(keccak_256(body)) ? undefined : 'it is for another body'
}
