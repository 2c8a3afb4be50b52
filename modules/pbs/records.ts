// What PBS keeps of each slot and relay, as others read it.
import type { Hex } from 'redoubt/module'

export type SlotQuery = { readonly slot?: number | undefined; readonly limit?: number | undefined }

/**
 * Why a relay has no bid in the running.
 *
 * @deprecated Later forks bring other reasons. Use `string` for a bid's `outcome`.
 */
export type DropReason =
  | 'no-bid'
  | 'benched'
  | 'timeout'
  | 'unreachable'
  | 'unattested'
  | 'status'
  | 'too-large'
  | 'undecodable'
  | 'fork'
  | 'block-hash'
  | 'parent-hash'
  | 'empty-block'
  | 'timestamp'
  | 'pubkey'
  | 'zero-value'
  | 'below-minimum'
  | 'block-number'
  | 'gas-limit'
  | 'prev-randao'
  | 'withdrawals-root'
  | 'signature'
  | 'proof'

/** A time is in Unix milliseconds, and comes with its offset from the slot's start if the chain's clock is known. */
export type Moment = { readonly time: number; readonly msIntoSlot?: number | undefined }

export type BidRecord = Moment & {
  readonly relay: string
  /** `won` is also another relay's offer of the winning block. `superseded` gave way to that relay's later bid. */
  readonly outcome: 'won' | 'outbid' | 'superseded' | DropReason
  readonly detail?: string | undefined
  /** Wei, in decimal. */
  readonly value?: string | undefined
  readonly blockHash?: Hex | undefined
}

export type AuctionRecord = Moment & {
  readonly parentHash: Hex
  readonly proposer: Hex
  readonly mux?: string | undefined
  /** `late` means that no relay was asked. */
  readonly outcome: 'bid' | 'no-bid' | 'late'
  readonly durationMs: number
  /** The nodes that were to be checked against, and did not answer in time. */
  readonly unchecked: readonly ('beacon' | 'parent')[]
  /** In a delegated slot, whether a bid was shown to keep its constraints. */
  readonly constraints?: 'proven' | 'unproven' | undefined
  readonly bids: readonly BidRecord[]
}

export type DeliveryRecord = Moment & {
  readonly relay: string
  /** Whether it had bid this block. */
  readonly won: boolean
  /** `delivered` is a payload that passed the checks, and `accepted` a promise to publish. */
  readonly outcome: 'delivered' | 'accepted' | 'wrong-payload' | 'failed' | 'unread'
  readonly attempts: number
  readonly detail?: string | undefined
}

export type SubmissionRecord = Moment & {
  /** @deprecated It names a route that Gloas lacks. Use the `outcome` of each of `relays`. */
  readonly version: 1 | 2
  readonly blockHash: Hex
  /** The relay whose answer the beacon node got. */
  deliveredBy?: string | undefined
  /** Unless a payload was delivered, whether the beacon node had the block once the slot was over. */
  published?: boolean | undefined
  readonly relays: DeliveryRecord[]
  readonly benched: string[]
}

export type SlotRecord = {
  readonly slot: number
  readonly auctions: AuctionRecord[]
  readonly submissions: SubmissionRecord[]
}

export type RelayReport = {
  readonly id: string
  readonly pubkey: Hex
  readonly attested: boolean
  readonly status?: { readonly time: number; readonly up: boolean; readonly detail?: string | undefined } | undefined
  /** The latest registrations: how many it was sent, and how many of them it took. */
  readonly registrations?:
    | { readonly time: number; readonly sent: number; readonly accepted: number; readonly detail?: string | undefined }
    | undefined
  readonly benchedUntil?: number | undefined
}
