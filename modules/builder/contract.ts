/**
 * What the builder tells senders. It imports no code.
 *
 * @module
 */
import type { Hex } from 'redoubt/module'

/** The secret that holds the private key of the blocks' coinbase. */
export const COINBASE_SECRET = 'coinbase-key'

/** The result of `redoubt_bundleStatus`. */
export type BundleStatus = {
  /** `bid`, only under `live_status`, is in the latest block that was offered to the relays. `landed` is on the chain. */
  readonly status: 'pending' | 'bid' | 'landed' | 'missed' | 'cancelled' | 'replaced' | 'evicted' | 'unknown'
  /** Why it was left out when it was last tried, or why its block was not the chain's. */
  readonly reason?: string | undefined
  readonly blockNumber?: Hex | undefined
  /** The bundle's identity, as rbuilder computes it. */
  readonly uuid?: string | undefined
}
