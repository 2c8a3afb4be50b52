/**
 * The flashtestation module's services, for a builder. It imports no code.
 *
 * @module
 */
import type { Hex } from 'redoubt/module'

export const SERVICES = ['status', 'prove'] as const

/** The secret that pays for the registration. */
export const FUNDING_SECRET = 'funding-key'

/** The reply of `status`. */
export type ProverStatus = {
  /** The enclave's key. */
  readonly address: Hex
  /** Why a proof would be refused on the chain as it last stood. Undefined if it would pass. */
  readonly problem: string | undefined
  readonly policy: Hex
  /** A call to the policy that gives the nonce for the next proof. */
  readonly nonceCall: Hex
  /** The first topic of the event that an accepted proof emits. */
  readonly topic: Hex
}

/** The request of `prove`, which answers with call data for the policy. */
export type ProofRequest = {
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  /** All that come before the proof. */
  readonly transactionHashes: readonly Hex[]
  readonly nonce: bigint
}
