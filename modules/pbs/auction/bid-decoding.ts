// A relay's answer as a bid, or as the reason why it is none.

import type { BuilderFork, SignedBid } from 'redoubt/ethereum'
import { type ApiEncoding, apiEncoding } from 'redoubt/ethereum'
import { codeOf, fieldOf, parseJson, reasonOf, toHex } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Bid, Drop } from './bid-checks.js'

export type RawBid = { readonly body: Buffer; readonly encoding: ApiEncoding; readonly version: unknown }

/** `forks` are those that the slot may be in. The relay's word only chooses among them. */
export function decodeBid({ body, encoding, version }: RawBid, forks: readonly BuilderFork[]): Bid | Drop {
  try {
    const json = encoding === 'json' ? parseJson(body, LIMITS.bidValues) : undefined
    const named = fieldOf(json, 'version') ?? version ?? (forks.length === 1 ? forks[0]?.name : 'not named')
    const fork = forks.find(({ name }) => name === String(named).toLowerCase())
    if (!fork) {
      return { reason: 'fork', detail: `${reasonOf(named)}; expected ${forks.map(({ name }) => name).join(' or ')}` }
    }
    const data = fieldOf(json, 'data')
    const signed: SignedBid =
      encoding === 'json' ? apiEncoding.fromJson(fork.signedBid, data) : fork.signedBid.deserialize(body)
    return {
      fork,
      signed,
      blockHash: toHex(signed.message.header.blockHash),
      bytes: body.length,
      proofs: fieldOf(data, 'proofs'),
    }
  } catch (error) {
    return { reason: 'undecodable', detail: reasonOf(error) }
  }
}

export function dropFor(error: unknown): Drop {
  const reasons = { TIMEOUT: 'timeout', REPLY_TOO_LARGE: 'too-large', RELAY_UNATTESTED: 'unattested' } as const
  return { reason: reasons[codeOf(error) as keyof typeof reasons] ?? 'unreachable', detail: reasonOf(error) }
}
