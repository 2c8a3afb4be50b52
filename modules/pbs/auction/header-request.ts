import type { Hex } from 'redoubt/module'

/** A beacon node's request for a bid. */
export type HeaderRequest = {
  readonly slot: number
  readonly parentHash: Hex
  readonly proposer: Hex
  /** The caller's `X-Timeout-Ms`. */
  readonly patienceMs: number
  readonly caller: string | undefined
}
