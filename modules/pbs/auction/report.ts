// What an auction leaves behind: its record, its metrics, a log line, and who is to deliver.
import { headerRoot } from '../header-root.js'
import type { AuctionRecord, BidRecord, Moment } from '../records.js'
import type { RelaySet } from '../relays/relay-sets.js'
import type { Sidecar } from '../sidecar.js'
import type { HeaderRequest } from './header-request.js'
import type { OrderBook, Standing } from './order-book.js'
import type { Lookups } from './references.js'

/** Outcomes that say nothing against a relay. */
const ORDINARY = new Set<BidRecord['outcome']>(['won', 'outbid', 'superseded', 'no-bid', 'benched', 'below-minimum'])

type AuctionStart = { readonly request: HeaderRequest; readonly moment: Moment; readonly set: RelaySet }

export type Outcome = {
  readonly book: OrderBook
  readonly winner: Standing | undefined
  /** In a delegated slot, one of these is set: the second to why not. */
  readonly isProven?: true
  readonly unproven?: string
}

type Result = AuctionStart &
  Outcome & {
    readonly missing: Lookups['missing']
    readonly durationMs: number
  }

function record(
  { records, metrics }: Sidecar,
  { request: { slot, parentHash, proposer }, moment, set }: AuctionStart,
  rest: Pick<AuctionRecord, 'outcome' | 'durationMs' | 'unchecked' | 'constraints' | 'bids'>,
): void {
  if (moment.msIntoSlot !== undefined) metrics.called('header', moment.msIntoSlot)
  records.addAuction(slot, { ...moment, parentHash, proposer, mux: set.mux, ...rest })
}

export function reportLate(sidecar: Sidecar, start: AuctionStart): void {
  const { request, moment, set } = start
  record(sidecar, start, { outcome: 'late', durationMs: 0, unchecked: [], bids: [] })
  sidecar.metrics.count('late')
  sidecar.log.warn(
    `No relay was asked, so this block is built locally: the request came ${moment.msIntoSlot} ms into the slot, and late_in_slot_time_ms is ${set.lateMs}. Check the clocks and the beacon node's load.`,
    { slot: request.slot, proposer: request.proposer },
  )
}

export function reportAuction(sidecar: Sidecar, result: Result): void {
  const { metrics, log, winners } = sidecar
  const { request, moment, book, winner, missing } = result
  const { slot } = request
  const relays = winner ? book.backers(winner) : []
  const bids = book.outcomes(relays).map(({ relay, moment, bid, drop, outcome }): BidRecord => {
    if (drop) metrics.dropped(relay.label, drop.reason)
    else if (bid) metrics.bid(relay.label, slot, bid.signed.message.value)
    const value = bid?.signed.message.value.toString()
    return { relay: relay.id, ...moment, outcome, detail: drop?.detail, value, blockHash: bid?.blockHash }
  })
  const durationMs = Math.round(result.durationMs * 10) / 10
  const { isProven, unproven } = result
  const constraints = isProven ? 'proven' : unproven ? 'unproven' : undefined
  record(sidecar, result, {
    outcome: winner ? 'bid' : 'no-bid',
    durationMs,
    unchecked: [...missing.keys()],
    ...(constraints && { constraints }),
    bids,
  })
  if (unproven) {
    metrics.count('unproven')
    log.warn(
      `${unproven}, so ${winner ? 'the best bid is taken unproven' : 'this block is built locally'}, and may break the gateway's promises`,
      { slot },
    )
  }

  for (const { relay, outcome, detail } of new Map(bids.filter(isFault).map((bid) => [bid.relay, bid])).values()) {
    log.warn(`A relay's bid is out: ${outcome}${detail ? `, ${detail}` : ''}`, { slot, relay })
  }
  if (!winner) return void log.info('No bid', { slot, msIntoSlot: moment.msIntoSlot, durationMs })
  if (missing.size > 0) metrics.count('unchecked')
  for (const [node, reason] of missing) {
    log.warn(`The bid was not checked against the ${node === 'beacon' ? 'beacon node' : 'parent block'}: ${reason}`, {
      slot,
    })
  }
  const { blockHash, signed, fork } = winner.bid
  const root = headerRoot(fork, signed.message.header)
  winners.set(root, new Set([...(winners.get(root) ?? []), ...relays.map(({ identity }) => identity)]))
  metrics.won(signed.message.value)
  const ids = [...new Set(relays.map(({ id }) => id))]
  log.info('Best bid', {
    slot,
    value: signed.message.value,
    blockHash,
    relays: ids,
    msIntoSlot: moment.msIntoSlot,
    durationMs,
  })
}

const isFault = ({ outcome }: BidRecord): boolean => !ORDINARY.has(outcome)
