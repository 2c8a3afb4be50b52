import type { BlobSidecar, Transaction } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'

export type OrderTransaction = Transaction & {
  /** It stays in the block if it reverts, and is skipped if it is invalid. */
  readonly mayRevert: boolean
  /** It is skipped if it reverts or is invalid. */
  readonly mayDrop: boolean
  readonly sidecarVersion?: BlobSidecar['version'] | undefined
}

/** A bundle, or a lone transaction. It is plain data, so that it can cross to the engine's thread. */
export type Order = {
  /** The same for two orders only if one sender sent the same thing twice. It breaks ties. */
  readonly id: string
  readonly transactions: readonly OrderTransaction[]
  readonly isLone?: boolean
  /** A constraint, which is in no pool and gets all the time that it takes. */
  readonly isConstraint?: boolean
  /** Set for a priority update. A newer one has a higher `sequence`. */
  readonly update?: { readonly sequence: number; readonly isTop: boolean } | undefined
  readonly firstBlock: bigint
  readonly lastBlock: bigint
  readonly minTimestamp?: bigint | undefined
  readonly maxTimestamp?: bigint | undefined
  /** A share of the profit from the transaction at `index`. */
  readonly refund?: { readonly percent: bigint; readonly recipient: Hex; readonly index: number } | undefined
}

/** Why it cannot be in this block, whatever the state. */
export function timingProblem({ minTimestamp, maxTimestamp }: Order, timestamp: bigint): string | undefined {
  if (timestamp < (minTimestamp ?? 0n)) return `the block's timestamp ${timestamp} is before minTimestamp`
  return timestamp > (maxTimestamp ?? timestamp)
    ? `the block's timestamp ${timestamp} is after maxTimestamp`
    : undefined
}
