// getHeader: asks a validator's relays at once, and picks the best bid that passes, by one deadline.

import type { SlotConstraints } from 'redoubt/ethereum'
import { atDeadline, type BuilderFork, builderForksAt, slotStartTime } from 'redoubt/ethereum'
import type { Relay } from '../relays/relay.js'
import type { RelaySet } from '../relays/relay-sets.js'
import { slotHeaders } from '../relays/request-headers.js'
import type { Sidecar } from '../sidecar.js'
import { momentIn } from '../slot-records.js'
import { type Bid, checkAgainstRequest, checkSize, type Drop } from './bid-checks.js'
import { decodeBid, type RawBid } from './bid-decoding.js'
import { type BidQuery, msLeft, pollBids } from './bid-polling.js'
import { streamBids } from './bid-stream.js'
import type { Delegated } from './constraints.js'
import type { HeaderRequest } from './header-request.js'
import { OrderBook } from './order-book.js'
import { type Lookups, lookUp, NODE_PATIENCE_MS } from './references.js'
import { type Outcome, reportAuction, reportLate } from './report.js'

/** Kept back from the caller's own timeout, so that the answer reaches it in time. */
const REPLY_MARGIN_MS = 25
/** While some relay is still awaited, the leader is verified after this pause, and so not at the deadline. */
const LULL_MS = 20

type Round = Pick<BidQuery, 'deadline' | 'slotStart'> & {
  readonly request: HeaderRequest
  readonly set: RelaySet
  readonly forks: readonly BuilderFork[]
  readonly began: number
  readonly lookups: Lookups
}

/** `settled` resolves once every relay has said what constraints it has. */
type Proving = {
  readonly constraints: SlotConstraints
  readonly wantsProofs: boolean
  readonly settled: Promise<unknown>
}

/** Throws only for a slot in an unsupported fork. */
export async function runAuction(sidecar: Sidecar, request: HeaderRequest): Promise<Bid | undefined> {
  const { settings } = sidecar
  const { slot, parentHash, proposer, patienceMs } = request
  const forks = builderForksAt(settings.chain, slot)
  const began = performance.now()
  const moment = momentIn(sidecar, slot)
  const set = sidecar.relays.for(proposer)
  const callerMs = Math.max(patienceMs - REPLY_MARGIN_MS, patienceMs * 0.8)
  const budgetMs = Math.min(set.timeoutMs, set.lateMs - (moment.msIntoSlot ?? -Infinity), callerMs)
  if (budgetMs <= 0) return void reportLate(sidecar, { request, moment, set })

  const deadline = began + budgetMs
  const lookups = lookUp(sidecar, slot, parentHash, budgetMs)
  const round: Round = {
    request,
    set,
    forks,
    began,
    deadline,
    lookups,
    slotStart: moment.msIntoSlot === undefined ? undefined : began - moment.msIntoSlot,
  }
  const delegated =
    settings.constraints && (await sidecar.delegations.find(sidecar, slot, proposer, began + budgetMs / 4))
  const outcome = await (delegated ? collectProven(sidecar, round, delegated) : collect(sidecar, round))
  const result = {
    request,
    moment,
    set,
    ...outcome,
    missing: new Map(lookups.missing),
    durationMs: performance.now() - began,
  }
  // After the answer has been written.
  setImmediate(reportAuction, sidecar, result)
  return outcome.winner?.bid
}

/** For a delegated slot. Without the delegate's own message, there is no telling what a block must hold. */
async function collectProven(sidecar: Sidecar, round: Round, delegated: Delegated): Promise<Outcome> {
  const { known } = delegated
  const reading = sidecar.delegations.read(sidecar, delegated, (round.began + round.deadline) / 2)
  if (known.messages.length === 0) await reading.first
  const takesAny = sidecar.settings.constraints?.without_proof === 'best-bid'
  if (known.messages.length === 0 || known.problem) {
    const outcome = await collect(sidecar, takesAny ? round : { ...round, set: { ...round.set, relays: [] } })
    const withheld = `No relay gave the slot's constraints${delegated.failure ? ` (${delegated.failure})` : ''}`
    return {
      ...outcome,
      unproven: known.problem ? `The slot's constraints cannot be checked: ${known.problem}` : withheld,
    }
  }
  // With nothing to prove, relays without the Constraints API can bid too.
  const wantsProofs = known.demands.flat().length > 0
  const fallback = takesAny && wantsProofs ? collect(sidecar, round) : undefined
  const outcome = await collect(sidecar, round, { constraints: known, wantsProofs, settled: reading.all })
  if (outcome.winner || (known.demands.flat().length === 0 && !known.problem)) return { ...outcome, isProven: true }
  const other = await fallback
  return { ...(other?.winner ? other : outcome), unproven: "No bid proves that it keeps the slot's constraints" }
}

async function collect(sidecar: Sidecar, round: Round, proving?: Proving): Promise<Outcome> {
  const { settings, domain, bench } = sidecar
  const { request, set, forks, began, deadline, slotStart } = round
  const { slot, parentHash, proposer } = request
  const { references, missing, settled } = round.lookups
  const book = new OrderBook(set.relays, {
    domain,
    dialect: settings.dialect,
    references,
    constraints: proving?.constraints,
    msLeft: () => msLeft(query),
  })
  const expected = { parentHash, timestamp: slotStartTime(settings.chain, slot), minimum: settings.min_bid_eth }
  // Commit-Boost's skip_sigverify skips the key as well, and mev-boost's does not.
  const checksKey = !settings.skip_sigverify || settings.dialect === 'mev-boost'
  let lull: NodeJS.Timeout | undefined
  let isClosed = false

  const read = (relay: Relay, answer: RawBid | Drop): { bid: Bid | undefined; drop: Drop | undefined } => {
    const decoded =
      'reason' in answer ? answer : (checkSize(answer.body.length, msLeft(query)) ?? decodeBid(answer, forks))
    if ('reason' in decoded) return { bid: undefined, drop: decoded }
    if (!proving?.wantsProofs) relay.link.encodings.blocks = (answer as RawBid).encoding
    return {
      bid: decoded,
      drop: checkAgainstRequest(decoded, { ...expected, pubkey: checksKey ? relay.pubkey : undefined }),
    }
  }
  const query: BidQuery = {
    subject: `/${slot}/${parentHash}/${proposer}`,
    headers: slotHeaders(slot, request.caller),
    deadline,
    slotStart,
    wantsProofs: proving?.wantsProofs ?? false,
    take(relay, order, answer) {
      if (isClosed) return
      book.add({ relay, order, moment: momentIn(sidecar, slot), ...read(relay, answer) })
      lull ??= setTimeout(() => {
        lull = undefined
        book.leader()
      }, LULL_MS)
    },
  }

  await Promise.all(
    set.relays.map((relay) => {
      if (bench.until(relay, settings.bench_seconds)) return query.take(relay, 0, { reason: 'benched' })
      return relay.settings.get_header === 'stream' && !query.wantsProofs
        ? streamBids(relay, query)
        : pollBids(relay, query)
    }),
  )
  if (proving) await proving.settled
  if (missing.size > 0 && book.leader()) await within(Math.min(query.deadline, began + NODE_PATIENCE_MS), settled)
  isClosed = true
  clearTimeout(lull)
  return { book, winner: book.leader() }
}

function within(deadline: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = atDeadline(deadline, resolve)
    void work.then(() => resolve(clearTimeout(timer)))
  })
}
