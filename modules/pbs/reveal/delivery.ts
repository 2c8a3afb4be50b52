// Sends a signed block to one relay until it answers for good, or the deadline comes.
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import type { PayloadAndBlobs, UpstreamReply } from 'redoubt/ethereum'
import { type ApiEncoding, apiEncoding, describeReply } from 'redoubt/ethereum'
import { codeOf, reasonOf } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { DeliveryRecord } from '../records.js'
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

type Format = { version: 1 | 2; encoding: ApiEncoding; hasSwitched: boolean }

/** It never rejects. */
export async function deliver({ settings, metrics }: Sidecar, relay: Relay, submission: Submission): Promise<Delivery> {
  const format: Format = { version: submission.version, encoding: relay.link.encodings.blocks, hasSwitched: false }
  for (let attempts = 1, retries = 0; ; attempts++) {
    const reply = await post(relay, submission, format).catch((error: Error) => error)
    const status = reply instanceof Error ? 0 : reply.status
    if (!(reply instanceof Error) && (status === 200 || (status === 202 && format.version === 2))) {
      relay.link.encodings.blocks = format.encoding
      if (format.version === 2) return { attempts, outcome: 'accepted' }
      return {
        attempts,
        ...((await submission.turnToRead()) ? checkPayload(submission.block, reply) : { outcome: 'unread' }),
      }
    }
    const failed = {
      outcome: 'failed',
      attempts,
      detail: reply instanceof Error ? reasonOf(reply) : describeReply(reply),
    } as const
    if (format.version === 2 && (status === 404 || status === 405)) {
      metrics.lacksVersion2(relay.label)
      // As each of the two does. After version 1, only the relay's habit of publishing saves the block.
      if (settings.dialect === 'commit-boost') return failed
      format.version = 1
    } else if (!format.hasSwitched && ENCODING_REFUSED[format.encoding].includes(status)) {
      format.encoding = format.encoding === 'ssz' ? 'json' : 'ssz'
      format.hasSwitched = true
    } else {
      const pauseMs = Math.min(PAUSE_MS * ++retries, LONGEST_PAUSE_MS)
      const hasRoom =
        retries < (settings.get_payload_retry_limit ?? Infinity) && performance.now() + pauseMs < submission.deadline
      if (!hasRoom || !isTransient(reply)) return failed
      await sleep(pauseMs)
      if (!submission.isWanted()) return failed
    }
  }
}

function isTransient(reply: UpstreamReply | Error): boolean {
  if (reply instanceof Error) return !['REPLY_TOO_LARGE', 'RELAY_UNATTESTED'].includes(codeOf(reply) ?? '')
  return reply.status >= 500 || reply.status === 408 || reply.status === 429
}

function post(
  relay: Relay,
  { block, headers, deadline }: Submission,
  { version, encoding }: Format,
): Promise<UpstreamReply> {
  const accept =
    encoding === 'ssz'
      ? `${apiEncoding.mediaTypes.ssz};q=1.0,${apiEncoding.mediaTypes.json};q=0.9`
      : apiEncoding.mediaTypes.json
  return relay.send(`block${version}`, {
    method: 'POST',
    path: `/eth/v${version}/builder/blinded_blocks`,
    headers: {
      ...headers,
      accept,
      'content-type': apiEncoding.mediaTypes[encoding],
      'eth-consensus-version': block.fork.name,
    },
    body: block.encoded(encoding),
    deadline,
    maxBytes: version === 1 ? mostPayloadBytes(block) : LIMITS.noticeBytes,
  })
}

function checkPayload(block: BlindedBlock, reply: UpstreamReply): Omit<Delivery, 'attempts'> {
  try {
    const payload = decodePayload(block, reply)
    const detail = payloadProblem(block, payload)
    return detail === undefined ? { outcome: 'delivered', payload } : { outcome: 'wrong-payload', detail }
  } catch (error) {
    return { outcome: 'wrong-payload', detail: `it cannot be decoded: ${reasonOf(error)}` }
  }
}
