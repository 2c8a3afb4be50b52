// getHeader: asks a validator's relays at once, and picks the best bid that passes, by one deadline.
import { randomUUID } from 'node:crypto'
import type { Hex } from 'redoubt/module'
import { builderForksAt } from '../../ethereum/builder-types.js'
import { atDeadline } from '../../ethereum/http/upstream.js'
import { slotTime } from '../../ethereum/slot-clock.js'
import type { Relay } from '../relays/relay.js'
import { type Sidecar, userAgent } from '../sidecar.js'
import { momentIn } from '../slot-records.js'
import { type Bid, checkAgainstRequest, checkSize, type Drop } from './bid-checks.js'
import { decodeBid, type RawBid } from './bid-decoding.js'
import { type Ask, msLeft, pollBids } from './bid-polling.js'
import { streamBids } from './bid-stream.js'
import { OrderBook } from './order-book.js'
import { lookUp, NODE_PATIENCE_MS } from './references.js'
import { reportAuction, reportLate } from './report.js'

/** Kept back from the caller's own timeout, so that the answer reaches it in time. */
const REPLY_MARGIN_MS = 25
/** While some relay is still awaited, the leader is verified after this pause, and so not at the deadline. */
const LULL_MS = 20

export type HeaderRequest = {
  readonly slot: number
  readonly parentHash: Hex
  readonly proposer: Hex
  /** The caller's `X-Timeout-Ms`. */
  readonly patienceMs: number
  readonly caller: string | undefined
}

let latestSlot = { slot: -1, id: '' }

/** What relays know one slot's requests by. */
export function slotHeaders(slot: number, caller: string | undefined): Record<string, string> {
  if (latestSlot.slot !== slot) latestSlot = { slot, id: randomUUID() }
  return { 'user-agent': userAgent(caller), 'x-mevboost-slotid': latestSlot.id }
}

/** Throws only for a slot in an unsupported fork. */
export async function runAuction(sidecar: Sidecar, request: HeaderRequest): Promise<Bid | undefined> {
  const { settings, domain, bench } = sidecar
  const { slot, parentHash, proposer, patienceMs } = request
  const forks = builderForksAt(settings.chain, slot)
  const [began, moment] = [performance.now(), momentIn(settings.chain, slot)]
  const set = sidecar.relays.for(proposer)
  const callerMs = Math.max(patienceMs - REPLY_MARGIN_MS, patienceMs * 0.8)
  const budgetMs = Math.min(set.timeoutMs, set.lateMs - (moment.msIntoSlot ?? -Infinity), callerMs)
  if (budgetMs <= 0) return void reportLate(sidecar, { request, moment, set })

  const { references, missing, settled } = lookUp(sidecar, slot, parentHash, budgetMs)
  const book = new OrderBook(set.relays, { domain, dialect: settings.dialect, references, msLeft: () => msLeft(ask) })
  const expected = { parentHash, timestamp: slotTime(settings.chain, slot), minimum: settings.min_bid_eth }
  // Commit-Boost's skip_sigverify skips the key as well, and mev-boost's does not.
  const checksKey = !settings.skip_sigverify || settings.dialect === 'mev-boost'
  let lull: NodeJS.Timeout | undefined
  let isClosed = false

  const read = (relay: Relay, answer: RawBid | Drop): { bid: Bid | undefined; drop: Drop | undefined } => {
    const decoded =
      'reason' in answer ? answer : (checkSize(answer.body.length, msLeft(ask)) ?? decodeBid(answer, forks))
    if ('reason' in decoded) return { bid: undefined, drop: decoded }
    relay.link.encodings.blocks = (answer as RawBid).encoding
    return {
      bid: decoded,
      drop: checkAgainstRequest(decoded, { ...expected, pubkey: checksKey ? relay.pubkey : undefined }),
    }
  }
  const ask: Ask = {
    subject: `/${slot}/${parentHash}/${proposer}`,
    headers: slotHeaders(slot, request.caller),
    deadline: began + budgetMs,
    slotStart: moment.msIntoSlot === undefined ? undefined : began - moment.msIntoSlot,
    take(relay, order, answer) {
      if (isClosed) return
      book.add({ relay, order, moment: momentIn(settings.chain, slot), ...read(relay, answer) })
      lull ??= setTimeout(() => {
        lull = undefined
        book.leader()
      }, LULL_MS)
    },
  }

  await Promise.all(
    set.relays.map((relay) => {
      if (bench.until(relay, settings.bench_seconds)) return ask.take(relay, 0, { reason: 'benched' })
      return relay.settings.get_header === 'stream' ? streamBids(relay, ask) : pollBids(relay, ask)
    }),
  )
  if (missing.size > 0 && book.leader()) await within(Math.min(ask.deadline, began + NODE_PATIENCE_MS), settled)
  isClosed = true
  clearTimeout(lull)
  const winner = book.leader()
  const result = {
    request,
    moment,
    set,
    book,
    winner,
    missing: new Map(missing),
    durationMs: performance.now() - began,
  }
  // After the answer has been written.
  setImmediate(reportAuction, sidecar, result)
  return winner?.bid
}

function within(deadline: number, work: Promise<unknown>): Promise<void> {
  return new Promise((resolve) => {
    const timer = atDeadline(deadline, resolve)
    void work.then(() => resolve(clearTimeout(timer)))
  })
}
