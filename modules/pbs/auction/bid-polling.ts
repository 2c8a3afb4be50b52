// Asks one relay for bids over HTTP: once, or as its timing games say.

import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { UpstreamReply } from 'redoubt/ethereum'
import { apiEncoding, CONSTRAINTS_ROUTES, describeReply } from 'redoubt/ethereum'
import { LIMITS } from '../limits.js'
import type { Relay } from '../relays/relay.js'
import type { Drop } from './bid-checks.js'
import { dropFor, type RawBid } from './bid-decoding.js'

const ACCEPT = 'application/octet-stream;q=1.0,application/json;q=0.9'

/** What one auction asks of each of its relays. */
export type BidQuery = {
  /** `/<slot>/<parent hash>/<public key>`. */
  readonly subject: string
  /** Asks the Constraints API, which has only JSON. */
  readonly wantsProofs: boolean
  readonly headers: OutgoingHttpHeaders
  readonly deadline: number
  /** On the same clock as the deadline. Undefined if the chain's is not known. */
  readonly slotStart: number | undefined
  /** A higher `order` stands for a later request or frame. */
  take(relay: Relay, order: number, answer: RawBid | Drop): void
}

export const msLeft = ({ deadline }: Pick<BidQuery, 'deadline'>): number => Math.floor(deadline - performance.now())

/** Resolves once every request has ended. It never rejects. */
export async function pollBids(relay: Relay, query: BidQuery): Promise<unknown> {
  const { enable_timing_games, target_first_request_ms: target, frequency_get_header_ms: frequency } = relay.settings
  if (!enable_timing_games) return request(relay, query, 0)
  const first = (query.slotStart ?? -Infinity) + (target ?? -Infinity)
  // A target beyond the deadline would mean no bid at all.
  if (first > performance.now() && first < query.deadline) await sleep(first - performance.now())
  const requests = [request(relay, query, 0)]
  const interval = Math.max(frequency ?? Infinity, msLeft(query) / LIMITS.pollsOfRelay)
  for (let next = performance.now() + interval; next < query.deadline; next += interval) {
    await sleep(Math.max(0, next - performance.now()))
    if (msLeft(query) > 0) requests.push(request(relay, query, requests.length))
  }
  return Promise.all(requests)
}

async function request(relay: Relay, query: BidQuery, order: number, isRetry = false): Promise<void> {
  const { subject, deadline } = query
  const headers = {
    ...query.headers,
    accept: isRetry || query.wantsProofs ? 'application/json' : ACCEPT,
    'x-timeout-ms': Math.max(1, msLeft(query)),
  }
  const path = (query.wantsProofs ? CONSTRAINTS_ROUTES.header : '/eth/v1/builder/header') + subject
  const answer = await relay
    .send('header', { method: 'GET', path, headers, deadline, maxBytes: LIMITS.bidBytes })
    .then(read, dropFor)
  // One more try, and in plain JSON, after a broken connection or a refusal of the Accept header.
  const isTransient = answer === 'unacceptable' || ('reason' in answer && answer.reason === 'unreachable')
  if (isTransient && !isRetry && msLeft(query) > 0) return request(relay, query, order, true)
  query.take(
    relay,
    order,
    answer === 'unacceptable' ? { reason: 'status', detail: 'it accepts neither encoding' } : answer,
  )
}

function read(reply: UpstreamReply): RawBid | Drop | 'unacceptable' {
  const { status, headers, body } = reply
  if (status === 204) return { reason: 'no-bid' }
  if (status === 406 || status === 415) return 'unacceptable'
  if (status !== 200) return { reason: 'status', detail: describeReply(reply) }
  return {
    body,
    encoding: apiEncoding.ofContentType(headers['content-type']) ?? 'json',
    version: headers['eth-consensus-version'],
  }
}
