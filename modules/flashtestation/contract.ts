/**
 * The flashtestation module's services, for a builder.
 *
 * @module
 */
import { hexSchema } from 'redoubt/ethereum'
import { defineContract, type Hex, type Schema } from 'redoubt/module'
import * as z from 'zod'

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

const status = z.object({
  // With its checksum, as explorers show it.
  address: z.string().regex(/^0x[0-9a-fA-F]{40}$/),
  problem: z.string().optional(),
  policy: hexSchema(20),
  nonceCall: hexSchema(),
  topic: hexSchema(32),
})

const proofRequest = z.strictObject({
  parentHash: hexSchema(32),
  number: z.uint64(),
  timestamp: z.uint64(),
  transactionHashes: z.array(hexSchema(32)),
  nonce: z.bigint().min(0n),
})

/**
 * The flashtestation module's services. Only one module may be granted them.
 *
 * @example
 * const prover = clientOf(flashtestationContract, context.bus, 'flashtestation')
 * const { policy, problem } = await prover.status()
 */
export const flashtestationContract = defineContract({
  status: { reply: status as Schema<ProverStatus, ProverStatus> },
  /** Gives the call data for the policy. */
  prove: { request: proofRequest as Schema<ProofRequest, ProofRequest>, reply: hexSchema() as Schema<Hex, Hex> },
})
