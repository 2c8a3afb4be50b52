// The bids of one auction. A relay's latest good bid is the one that counts, and the highest of those wins.
import type { SlotConstraints } from 'redoubt/ethereum'
import { LIMITS } from '../limits.js'
import type { BidRecord, Moment } from '../records.js'
import type { Relay } from '../relays/relay.js'
import type { Settings } from '../settings.js'
import {
  type Bid,
  checkAgainstNodes,
  checkProofs,
  checkSize,
  type Drop,
  isSignedBy,
  type References,
} from './bid-checks.js'

export type Entry = {
  readonly relay: Relay
  readonly order: number
  readonly moment: Moment
  readonly bid: Bid | undefined
  drop: Drop | undefined
  isVerified?: true
  /** How many of the slot's messages its proofs have been held against. */
  provenFor?: number
}

export type Standing = Entry & { readonly bid: Bid }

type Rules = {
  readonly domain: Uint8Array
  readonly dialect: Settings['dialect']
  readonly references: References
  readonly constraints?: SlotConstraints | undefined
  msLeft(): number
}

const isStanding = (entry: Entry): entry is Standing => entry.bid !== undefined && entry.drop === undefined

export class OrderBook {
  readonly #rules: Rules
  readonly #entries: ReadonlyMap<Relay, Entry[]>
  readonly #badSignatures = new Map<Relay, number>()

  constructor(relays: readonly Relay[], rules: Rules) {
    this.#rules = rules
    this.#entries = new Map(relays.map((relay) => [relay, []]))
  }

  add(entry: Entry): void {
    const entries = this.#entries.get(entry.relay) ?? []
    entries.splice(entries.findLastIndex(({ order }) => order <= entry.order) + 1, 0, entry)
    if (entries.length <= LIMITS.bidsKept) return
    // A run of refusals must not push out the last good bid.
    const best = entries.findLast(isStanding)
    entries.splice(entries[0] === best ? 1 : 0, 1)
  }

  /** The best bid so far. Only it has its signature checked, and then the next if it fails. */
  leader(): Standing | undefined {
    for (;;) {
      const best = this.#standing().reduce<Standing | undefined>((a, b) => (a && !this.#beats(b, a) ? a : b), undefined)
      if (!best || (this.#verify(best) && this.#prove(best))) return best
    }
  }

  /** The relays that signed a bid for the winner's very header, and so have promised its payload. */
  backers({ bid: won }: Standing): Relay[] {
    const isSame = ({ bid }: Standing): boolean =>
      won.fork.header.equals(bid.signed.message.header, won.signed.message.header)
    const hasBacked = (entry: Entry): boolean => isStanding(entry) && isSame(entry) && this.#verify(entry)
    return [...this.#entries].filter(([, entries]) => entries.findLast(hasBacked)).map(([relay]) => relay)
  }

  /** Every entry with what became of it. */
  outcomes(backers: readonly Relay[]): (Entry & Pick<BidRecord, 'outcome'>)[] {
    const standing: readonly Entry[] = this.#standing()
    return [...this.#entries.values()].flat().map((entry) => {
      const rank = backers.includes(entry.relay) ? 'won' : 'outbid'
      return { ...entry, outcome: entry.drop?.reason ?? (standing.includes(entry) ? rank : 'superseded') }
    })
  }

  #standing(): Standing[] {
    const passes = (entry: Entry): entry is Standing => {
      if (isStanding(entry)) entry.drop = checkAgainstNodes(entry.bid, this.#rules.references)
      return isStanding(entry)
    }
    return [...this.#entries.values()].flatMap((entries) => entries.findLast(passes) ?? [])
  }

  /** `later` is of a relay further down the list. */
  #beats({ bid: later }: Standing, { bid: earlier }: Standing): boolean {
    const value = later.signed.message.value
    const other = earlier.signed.message.value
    if (value !== other) return value > other
    return this.#rules.dialect === 'commit-boost' || later.blockHash < earlier.blockHash
  }

  #prove(entry: Standing): boolean {
    const { constraints } = this.#rules
    if (!constraints || entry.provenFor === constraints.messages.length) return true
    entry.provenFor = constraints.messages.length
    entry.drop = checkProofs(entry.bid, constraints)
    return entry.drop === undefined
  }

  #verify(entry: Standing): boolean {
    const { relay, bid } = entry
    if (entry.isVerified || !relay.key) return true
    entry.drop = checkSize(bid.bytes, this.#rules.msLeft())
    if (entry.drop) return false
    const failures = this.#badSignatures.get(relay) ?? 0
    const hasChances = failures < LIMITS.badSignaturesOfRelay
    if (hasChances && isSignedBy(bid, relay.key, this.#rules.domain)) {
      entry.isVerified = true
      return true
    }
    this.#badSignatures.set(relay, failures + 1)
    entry.drop = { reason: 'signature', detail: hasChances ? undefined : `not checked, after ${failures} bad ones` }
    return false
  }
}
