/**
 * What the gateway tells its users and other modules. It imports no code.
 *
 * @module
 */
import type { Hex } from 'redoubt/module'

/**
 * `identity` gives a `GatewayIdentity`. `promises` is a stream of `GatewayPromise`: those that are open, and then each
 * new one. `inquiries` is a stream of `Inquiry`, for a builder with assertions, and `answer` takes its `Answer`.
 * `records` is for the archive.
 */
export const SERVICES = ['identity', 'promises', 'inquiries', 'answer', 'records'] as const

export type GatewayIdentity = {
  /** The BLS key that signs constraints. */
  readonly delegate: Hex
  /** The address that signs commitments. */
  readonly committer: Hex
  /** As a module's `chain` setting takes it. */
  readonly chain: {
    readonly chain_id: number
    readonly genesis_fork_version: Hex
    readonly genesis_time_secs: number
    readonly slot_time_secs: number
  }
}

/** The constraint that a commitment will become. */
export type GatewayPromise = { readonly type: number; readonly payload: Hex }

/** How would these run, in order, after the head? With `isClosing` they have been promised already. */
export type Inquiry = { readonly id: number; readonly promises: readonly GatewayPromise[]; readonly isClosing: boolean }
/** Either continues the sentence "The transaction …". */
export type Finding = { readonly invalid?: string | undefined; readonly violation?: string | undefined }
/** One finding for each promise, or undefined if the builder cannot say. */
export type Answer = { readonly id: number; readonly findings: readonly Finding[] | undefined }

/** The `data.code` of a refusal. */
export type RefusalCode =
  | 'REQUEST_INVALID'
  | 'SLOT_PAST'
  | 'SLOT_CLOSED'
  | 'SLOT_UNDELEGATED'
  | 'SLOT_FULL'
  | 'INDEX_TAKEN'
  | 'NONCE_CONFLICT'
  | 'BALANCE_TOO_LOW'
  | 'FEE_TOO_LOW'
  | 'SENDER_HAS_CODE'
  | 'ASSERTION_FAILED'
  | 'COMMITMENT_UNKNOWN'
  | 'GATEWAY_UNAVAILABLE'
