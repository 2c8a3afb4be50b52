// Sends a signed block to one relay until it answers for good, or the deadline comes.
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { PayloadAndBlobs, Reply } from 'redoubt/ethereum'
import { type Encoding, excerpt, MEDIA_TYPES } from 'redoubt/ethereum'
import { reasonOf } from 'redoubt/module'
import type { DeliveryRecord } from '../contract.js'
import { LIMITS } from '../limits.js'
import type { Relay } from '../relays/relay.js'
import type { Sidecar } from '../sidecar.js'
import type { BlindedBlock } from './blinded-block.js'
import { decodePayload, mostPayloadBytes, payloadProblem } from './payload-checks.js'

const PAUSE_MS = 100
const LONGEST_PAUSE_MS = 500
/** Relays that predate SSZ answer 400 to it, and not the 415 that the specification asks for. */
const ENCODING_REFUSED = { ssz: [400, 406, 415], json: [415] }

export type Submission = {
  readonly block: BlindedBlock
  readonly version: 1 | 2
  readonly headers: OutgoingHttpHeaders
  readonly deadline: number
  /** Whether it is still worth sending again. */
  isWanted(): boolean
  /** Resolves once this relay's payload may be read, or with false if it need not be. Reading one is costly. */
  turnToRead(): Promise<boolean>
}

export type Delivery = Pick<DeliveryRecord, 'outcome' | 'attempts' | 'detail'> & { readonly payload?: PayloadAndBlobs }

type Way = { version: 1 | 2; encoding: Encoding; hasSwitched: boolean }

/** It never rejects. */
export async function deliver({ settings, metrics }: Sidecar, relay: Relay, submission: Submission): Promise<Delivery> {
  const way: Way = { version: submission.version, encoding: relay.link.encodings.blocks, hasSwitched: false }
  for (let attempts = 1, retries = 0; ; attempts++) {
    const reply = await post(relay, submission, way).catch((error: Error) => error)
    const status = reply instanceof Error ? 0 : reply.status
    if (!(reply instanceof Error) && (status === 200 || (status === 202 && way.version === 2))) {
      relay.link.encodings.blocks = way.encoding
      if (way.version === 2) return { attempts, outcome: 'accepted' }
      return { attempts, ...((await submission.turnToRead()) ? judge(submission.block, reply) : { outcome: 'unread' }) }
    }
    const failed = {
      outcome: 'failed',
      attempts,
      detail: reply instanceof Error ? reasonOf(reply) : excerpt(reply),
    } as const
    if (way.version === 2 && (status === 404 || status === 405)) {
      metrics.lacksVersion2(relay.label)
      // As each of the two does. After version 1, only the relay's habit of publishing saves the block.
      if (settings.dialect === 'commit-boost') return failed
      way.version = 1
    } else if (!way.hasSwitched && ENCODING_REFUSED[way.encoding].includes(status)) {
      Object.assign(way, { encoding: way.encoding === 'ssz' ? 'json' : 'ssz', hasSwitched: true })
    } else {
      const pauseMs = Math.min(PAUSE_MS * ++retries, LONGEST_PAUSE_MS)
      const hasRoom =
        retries < (settings.get_payload_retry_limit ?? Infinity) && performance.now() + pauseMs < submission.deadline
      if (!hasRoom || !mayPass(reply)) return failed
      await sleep(pauseMs)
      if (!submission.isWanted()) return failed
    }
  }
}

function mayPass(reply: Reply | Error): boolean {
  if (reply instanceof Error) return !['REPLY_TOO_LARGE', 'RELAY_UNATTESTED'].includes(Object(reply).code)
  return reply.status >= 500 || reply.status === 408 || reply.status === 429
}

function post(relay: Relay, { block, headers, deadline }: Submission, { version, encoding }: Way): Promise<Reply> {
  const accept = encoding === 'ssz' ? `${MEDIA_TYPES.ssz};q=1.0,${MEDIA_TYPES.json};q=0.9` : MEDIA_TYPES.json
  return relay.send(`block${version}`, {
    method: 'POST',
    path: `/eth/v${version}/builder/blinded_blocks`,
    headers: { ...headers, accept, 'content-type': MEDIA_TYPES[encoding], 'eth-consensus-version': block.fork.name },
    body: block.encoded(encoding),
    deadline,
    maxBytes: version === 1 ? mostPayloadBytes(block) : LIMITS.noticeBytes,
  })
}

function judge(block: BlindedBlock, reply: Reply): Omit<Delivery, 'attempts'> {
  try {
    const payload = decodePayload(block, reply)
    const detail = payloadProblem(block, payload)
    return detail === undefined ? { outcome: 'delivered', payload } : { outcome: 'wrong-payload', detail }
  } catch (error) {
    return { outcome: 'wrong-payload', detail: `it cannot be decoded: ${reasonOf(error)}` }
  }
}
