// Sends registrations to every relay in batches, by one deadline.
import { setTimeout as sleep } from 'node:timers/promises'
import type { UpstreamRequest } from 'redoubt/ethereum'
import { type ApiEncoding, apiEncoding, describeReply } from 'redoubt/ethereum'
import { CodedError, codeOf, reasonOf, serial } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Relay } from '../relays/relay.js'
import { userAgent } from '../relays/request-headers.js'
import type { Sidecar } from '../sidecar.js'
import { ROW_BYTES, rowsToJson } from './rows.js'

const PATH = '/eth/v1/builder/validators'
const PAUSE_MS = 200

type Batch = { readonly count: number; encoded(encoding: ApiEncoding): Promise<Buffer> }
type Round = { readonly sidecar: Sidecar; readonly deadline: number; readonly caller: string | undefined }

/** Each round starts one batch further on, so that a slow relay does not always miss the same validators. */
let rounds = 0

/** Resolves once every validator is registered with some relay, or under `wait_all_registrations` once all have answered. */
export function forwardRegistrations(sidecar: Sidecar, rows: Buffer, caller: string | undefined): Promise<void> {
  const { settings, relays } = sidecar
  const round = { sidecar, caller, deadline: performance.now() + settings.timeout_register_validator_ms }
  const batches = batchesOf(rows, settings.validator_registration_batch_size, rounds++)
  if (batches.length === 0) return Promise.resolve()
  const unplaced = new Set(batches)
  for (const monitor of settings.relay_monitors) void inform(round, new URL(monitor), batches)
  return new Promise((resolve, reject) => {
    const onAccepted = (batch: Batch): void => {
      unplaced.delete(batch)
      if (unplaced.size === 0 && !settings.wait_all_registrations) resolve()
    }
    Promise.all(relays.all.map((relay) => register(round, relay, batches, onAccepted))).then((problems) => {
      if (unplaced.size === 0) return resolve()
      const causes = relays.all.map(({ id }, at) => `${id}: ${problems[at]}`).join('; ')
      const share = `${countOf(unplaced)} of ${countOf(batches)}`
      reject(new CodedError('NOT_REGISTERED', `No relay took ${share} registrations. ${causes}`))
    }, reject)
  })
}

const countOf = (batches: Iterable<Batch>): number => [...batches].reduce((sum, { count }) => sum + count, 0)

function batchesOf(rows: Buffer, size: number, turn: number): Batch[] {
  const batches: Batch[] = []
  // One conversion at a time, so that a turn of the event loop stays short however many batches there are.
  const inTurn = serial()
  for (let at = 0; at < rows.length; at += size * ROW_BYTES) {
    const ssz = rows.subarray(at, Math.min(rows.length, at + size * ROW_BYTES))
    let json: Promise<Buffer> | undefined
    const encoded = async (encoding: ApiEncoding): Promise<Buffer> => {
      if (encoding === 'ssz') return ssz
      json ??= inTurn(() => rowsToJson(ssz))
      return json
    }
    batches.push({ count: ssz.length / ROW_BYTES, encoded })
  }
  const first = turn % batches.length
  return [...batches.slice(first), ...batches.slice(0, first)]
}

/** Gives the last problem, if there was one. */
async function register(
  round: Round,
  relay: Relay,
  batches: readonly Batch[],
  onAccepted: (batch: Batch) => void,
): Promise<string | undefined> {
  const queue = batches.toReversed()
  let accepted = 0
  let detail: string | undefined
  const work = async (): Promise<void> => {
    for (let batch = queue.pop(); batch; batch = queue.pop()) {
      const problem = await sendBatch(round, relay, batch)
      detail = problem ?? detail
      if (problem !== undefined) continue
      accepted += batch.count
      onAccepted(batch)
    }
  }
  await Promise.all(Array.from({ length: Math.min(LIMITS.batchesAtOnce, batches.length) }, work))
  const { log, clock } = round.sidecar
  const sent = countOf(batches)
  relay.link.registrations = { time: clock.now(), sent, accepted, detail }
  if (detail === undefined) log.info('Registered', { relay: relay.id, validators: sent })
  else log.warn(`A relay took ${accepted} of ${sent} registrations: ${detail}`, { relay: relay.id })
  return detail
}

async function sendBatch(round: Round, relay: Relay, batch: Batch): Promise<string | undefined> {
  const { encodings } = relay.link
  let encoding = encodings.registrations
  let hasSwitched = false
  let wasRefused = false
  for (let failures = 0; ; ) {
    const exchange = await exchangeFor(round, batch, encoding)
    if (performance.now() >= round.deadline) return 'the deadline came first'
    const reply = await relay.send('register', exchange).catch((error: Error) => error)
    const status = reply instanceof Error ? 0 : reply.status
    if (status >= 200 && status < 300) {
      if (wasRefused) encodings.registrations = encoding
      return undefined
    }
    // A relay that does not know SSZ may refuse it with any status, or by hanging up on it.
    if (!hasSwitched && codeOf(reply) !== 'TIMEOUT' && (encoding === 'ssz' ? status !== 429 : status === 415)) {
      encoding = encoding === 'ssz' ? 'json' : 'ssz'
      hasSwitched = true
      wasRefused = status >= 400 && status < 500
      continue
    }
    const isTransient =
      (status === 0 || status === 429 || status >= 500) && performance.now() + PAUSE_MS < round.deadline
    if (!isTransient || ++failures >= round.sidecar.settings.register_validator_retry_limit) {
      return reply instanceof Error ? reasonOf(reply) : describeReply(reply)
    }
    await sleep(PAUSE_MS)
  }
}

async function exchangeFor({ deadline, caller }: Round, batch: Batch, encoding: ApiEncoding): Promise<UpstreamRequest> {
  const headers = { 'content-type': apiEncoding.mediaTypes[encoding], 'user-agent': userAgent(caller) }
  return {
    method: 'POST',
    path: PATH,
    headers,
    body: await batch.encoded(encoding),
    deadline,
    maxBytes: LIMITS.noticeBytes,
  }
}

/** mev-boost's relay monitors get the registrations too, and their answers decide nothing. */
async function inform(round: Round, monitor: URL, batches: readonly Batch[]): Promise<void> {
  const { client, log } = round.sidecar
  try {
    for (const batch of batches) {
      const reply = await client.upstream(monitor).send(await exchangeFor(round, batch, 'json'))
      if (reply.status >= 300) throw new Error(describeReply(reply))
    }
  } catch (error) {
    log.warn(`A relay monitor did not take the registrations: ${reasonOf(error)}`, { monitor: monitor.host })
  }
}
