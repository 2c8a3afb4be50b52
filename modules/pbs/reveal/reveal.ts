// Sends a signed block to every relay, answers with the first delivery, and then benches winners that withheld.
import { setTimeout as sleep } from 'node:timers/promises'
import { msIntoSlot, type PayloadAndBlobs } from 'redoubt/ethereum'
import { CodedError, reasonOf, toHex } from 'redoubt/module'
import { headerRoot } from '../header-root.js'
import type { SubmissionRecord } from '../records.js'
import type { Relay } from '../relays/relay.js'
import { slotHeaders } from '../relays/request-headers.js'
import type { Sidecar } from '../sidecar.js'
import { momentIn } from '../slot-records.js'
import type { BlindedBlock } from './blinded-block.js'
import { type Delivery, deliver } from './delivery.js'

/** Relays refuse a block that comes after the first third of its slot, and that is not their fault. */
const CUTOFF_SHARE = 1 / 3

/** Any relay can send a payload that is costly to check, so those that bid the block go first for this long. */
const HEAD_START_MS = 500

export type BlockRequest = {
  readonly block: BlindedBlock
  readonly version: 1 | 2
  readonly caller: string | undefined
}

type Outcome = Delivery & { readonly relay: Relay; readonly won: boolean }

const succeeded = ({ outcome }: Delivery): boolean => outcome === 'delivered' || outcome === 'accepted'

/** Resolves with the payload, which version 2 may lack. Rejects with `NOT_DELIVERED`. */
export function reveal(sidecar: Sidecar, request: BlockRequest): Promise<PayloadAndBlobs | undefined> {
  const { settings, records, log, metrics } = sidecar
  const { block, version } = request
  const { slot, blockHash } = block
  const record: SubmissionRecord = { ...momentIn(sidecar, slot), version, blockHash, relays: [], benched: [] }
  const winners = sidecar.winners.get(headerRoot(block.fork, block.signed.message.body.executionPayloadHeader))
  const submission = {
    block,
    version,
    headers: slotHeaders(slot, request.caller),
    deadline: performance.now() + settings.timeout_get_payload_ms,
  }
  const isOpen = (): boolean => record.deliveredBy === undefined
  const winnersTries: Promise<unknown>[] = []
  const afterWinners = (): Promise<boolean> =>
    Promise.race([Promise.all(winnersTries), sleep(HEAD_START_MS)]).then(isOpen)
  return new Promise((resolve, reject) => {
    const answer = ({ relay, payload, outcome }: Outcome): void => {
      if (record.deliveredBy !== undefined) return
      record.deliveredBy = relay.id
      resolve(payload)
      const data = { slot, blockHash, relay: relay.id, msIntoSlot: momentIn(sidecar, slot).msIntoSlot }
      setImmediate(() => log.info(`The block was ${outcome}`, data))
    }
    const tries = sidecar.relays.all.map(async (relay): Promise<Outcome> => {
      const won = winners?.has(relay.identity) ?? false
      const mayHaveIt = won || !winners
      const sending = deliver(sidecar, relay, {
        ...submission,
        // A 202 proves nothing, so it stops nobody who may have the block.
        isWanted: () => isOpen() || (version === 2 && mayHaveIt),
        turnToRead: async () => won || (winners ? afterWinners() : isOpen()),
      })
      if (won) winnersTries.push(sending)
      const { payload, ...delivery } = await sending
      record.relays.push({ relay: relay.id, won, ...momentIn(sidecar, slot), ...delivery })
      records.touch(slot)
      // Any relay can say 202, so one that did not bid the block is believed only once the winners have failed.
      if (payload || (succeeded(delivery) && mayHaveIt)) answer({ ...delivery, payload, relay, won })
      return { ...delivery, relay, won }
    })
    records.addSubmission(slot, record)
    if (record.msIntoSlot !== undefined) metrics.called(`block${version}`, record.msIntoSlot)
    Promise.all(tries)
      .then((outcomes) => {
        const fallback = outcomes.find(succeeded)
        if (fallback) answer(fallback)
        else reject(undelivered(sidecar, block, outcomes))
        return benchWithholders(sidecar, block, record, outcomes)
      })
      .catch(reject)
  })
}

function undelivered({ log, metrics }: Sidecar, { slot, blockHash }: BlindedBlock, outcomes: Outcome[]): CodedError {
  // The others' refusals are to be expected, and would hide the one that matters.
  const bidders = outcomes.filter(({ won }) => won)
  const causes = (bidders.length > 0 ? bidders : outcomes).map(({ relay, detail }) => `${relay.id}: ${detail}`)
  const who = bidders.length > 0 ? 'Those that bid it' : 'None is known to have bid it'
  const message = `No relay delivered the block ${blockHash} of slot ${slot}. ${who}. ${causes.join('; ')}`
  metrics.count('undelivered')
  log.error(message, { slot })
  return new CodedError('NOT_DELIVERED', message)
}

async function benchWithholders(
  sidecar: Sidecar,
  block: BlindedBlock,
  record: SubmissionRecord,
  outcomes: Outcome[],
): Promise<void> {
  const { settings, bench, log, metrics, records } = sidecar
  const { slot } = block
  const benchAll = (guilty: readonly Outcome[], offence: string): void => {
    for (const { relay } of settings.bench_seconds > 0 ? guilty : []) {
      if (record.benched.includes(relay.id)) continue
      bench.add(relay)
      record.benched.push(relay.id)
      metrics.benched(relay.label)
      log.error(`A relay is benched for ${settings.bench_seconds} s: it won, and ${offence}`, { slot, relay: relay.id })
    }
    records.touch(slot)
  }
  const winners = outcomes.filter(({ won }) => won)
  benchAll(
    winners.filter(({ outcome }) => outcome === 'wrong-payload'),
    'revealed another payload',
  )
  const slotMs = settings.chain.slotSeconds * 1000
  const wasInTime = (record.msIntoSlot ?? 0) <= slotMs * CUTOFF_SHARE
  if (winners.length === 0 || (record.version === 1 && outcomes.some(succeeded))) return
  record.published = await wasPublished(sidecar, block)
  // The same block may have been sent twice, and a relay may refuse the second.
  const wasDelivered = records
    .read({ slot })
    .flatMap(({ submissions }) => submissions.filter(({ blockHash }) => blockHash === block.blockHash))
    .some(({ relays }) => relays.some(({ outcome, won }) => outcome === 'delivered' || (outcome === 'accepted' && won)))
  const isProven = record.published ?? wasDelivered
  benchAll(wasInTime && !isProven ? winners : [], record.published === false ? 'did not publish' : 'did not deliver')
}

/** Asks the beacon node once the slot is over. Undefined if there is none, or it cannot tell. */
async function wasPublished(
  { beacon, settings, log, clock }: Sidecar,
  block: BlindedBlock,
): Promise<boolean | undefined> {
  if (!beacon) return undefined
  const { slot, fork, signed } = block
  const slotMs = settings.chain.slotSeconds * 1000
  const root = toHex(fork.blindedBlock.hashTreeRoot(signed.message))
  const now = clock.now()
  const leftMs = slotMs - (msIntoSlot(settings.chain, slot, now) ?? 0)
  await clock.until(now + Math.min(Math.max(leftMs, slotMs * CUTOFF_SHARE), 2 * slotMs))
  return beacon.hasBlock(root).catch((error: unknown) => {
    log.warn(`The beacon node cannot say whether the block was published: ${reasonOf(error)}`, { slot })
    return undefined
  })
}
