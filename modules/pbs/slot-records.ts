import { Outbox } from 'redoubt/archive'
import type { PartialChain } from 'redoubt/ethereum'
import { msIntoSlot } from 'redoubt/ethereum'
import type { Clock } from 'redoubt/module'
import { LIMITS } from './limits.js'
import type { AuctionRecord, Moment, SlotQuery, SlotRecord, SubmissionRecord } from './records.js'
import type { WriteBehindStore } from './write-behind-store.js'

const PREFIX = 'slot/'
const keyOf = (slot: number): string => PREFIX + String(slot).padStart(16, '0')

type Timing = { readonly settings: { readonly chain: PartialChain }; readonly clock: Clock }

export function momentIn({ settings: { chain }, clock }: Timing, slot: number): Moment {
  const time = clock.now()
  return { time, msIntoSlot: msIntoSlot(chain, slot, time) }
}

/** What happened in the latest slots that were asked about. */
export class SlotRecords {
  retention = Number.POSITIVE_INFINITY
  readonly outbox: Outbox
  readonly #store: WriteBehindStore
  readonly #slots = new Map<number, SlotRecord>()

  constructor(store: WriteBehindStore, clock: Clock) {
    this.outbox = new Outbox(clock)
    this.#store = store
  }

  async load(): Promise<void> {
    for await (const [, record] of this.#store.read<SlotRecord>(PREFIX)) this.#slots.set(record.slot, record)
  }

  addAuction(slot: number, auction: AuctionRecord): void {
    keepLatest(this.#open(slot).auctions, auction)
    for (const { time, relay, outcome, blockHash, value, detail } of auction.bids)
      this.outbox.add({
        table: 'bids',
        time_ms: Math.floor(time),
        slot,
        relay,
        outcome,
        block_hash: blockHash,
        value,
        detail,
      })
  }

  addSubmission(slot: number, submission: SubmissionRecord): void {
    keepLatest(this.#open(slot).submissions, submission)
  }

  /** Stores a record again, after a submission in it has changed. */
  touch(slot: number): void {
    this.#store.write(keyOf(slot), this.#slots.get(slot))
  }

  read({ slot, limit = LIMITS.recordRead }: SlotQuery): SlotRecord[] {
    if (slot === undefined) return [...this.#slots.values()].slice(-limit).reverse()
    return [this.#slots.get(slot) ?? []].flat()
  }

  #open(slot: number): SlotRecord {
    const record = this.#slots.get(slot) ?? { slot, auctions: [], submissions: [] }
    this.#slots.set(slot, record)
    this.touch(slot)
    for (const oldest of this.#slots.keys()) {
      if (this.#slots.size <= this.retention || oldest === slot) break
      this.#slots.delete(oldest)
      this.touch(oldest)
    }
    return record
  }
}

function keepLatest<Item>(list: Item[], item: Item): void {
  if (list.push(item) > LIMITS.requestsOfSlot) list.shift()
}
