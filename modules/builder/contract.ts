/**
 * What the builder tells senders and ordering modules. It imports no code.
 *
 * @module
 */
import type { Hex } from 'redoubt/module'

/** The secret that holds the private key of the blocks' coinbase. */
export const COINBASE_SECRET = 'coinbase-key'

/** When a request came, in Unix microseconds, and to which run of which builder, by a random name. */
export type Arrival = { readonly time: number; readonly builder: string }

/** The result of `redoubt_bundleStatus`. */
export type BundleStatus = {
  /** `bid`, only under `live_status`, is in the latest block that was offered to the relays. `landed` is on the chain. */
  readonly status: 'pending' | 'bid' | 'landed' | 'missed' | 'cancelled' | 'replaced' | 'evicted' | 'unknown'
  /** Why it was left out when it was last tried, or why its block was not the chain's. */
  readonly reason?: string | undefined
  readonly blockNumber?: Hex | undefined
  /** The bundle's identity, as rbuilder computes it. */
  readonly uuid?: string | undefined
  /** Under `share_orders`, at the first builder that had it. */
  readonly arrival?: Arrival | undefined
}

/** An assertion that a transaction breaks. */
export type Violation = {
  /** The Keccak-256 of its creation bytecode and arguments. */
  readonly id: Hex
  readonly adopter: Hex
  /** The selector of the function that failed. Undefined if the assertion could not be loaded. */
  readonly function: Hex | undefined
  readonly reason: string
}

/** A bundle or a lone transaction, as an ordering module sees it. */
export type Candidate = {
  readonly id: string
  /** When it runs alone on the parent's state, as are the logs. Undefined while it waits for an earlier nonce. */
  readonly profit: bigint | undefined
  readonly gas: bigint | undefined
  /** False while it waits, or if some logs are over a limit. A rule that reads logs can be dodged by such an order. */
  readonly hasAllLogs: boolean
  readonly transactions: readonly (Readonly<Record<'nonce' | 'value' | 'gasLimit' | 'maxFee' | 'maxTip', bigint>> & {
    readonly hash: Hex
    readonly from: Hex
    readonly to: Hex | undefined
    readonly data: Hex
    readonly logs: readonly { readonly address: Hex; readonly topics: readonly Hex[]; readonly data: Hex }[]
  })[]
}

/** What an ordering module's service `rank` takes. The orders are in the order of their arrival. */
export type RankRequest = {
  readonly block: Readonly<Record<'number' | 'timestamp' | 'baseFee', bigint>> & { readonly parentHash: Hex }
  readonly orders: readonly Candidate[]
}

/** One for each order. The highest goes first, and null keeps it out. */
export type RankReply = { readonly scores: readonly (bigint | null)[] }
