import {
  BUILDER_FORKS,
  type BuilderFork,
  bidTraceOf,
  type ConstraintDemands,
  type ConstraintProofs,
  constraintProofsJson,
  type EngineEnvelope,
  fromEngineEnvelope,
  proveConstraints,
} from 'redoubt/ethereum'
import { fromHex, messageOf } from 'redoubt/module'
import type { SignerClient } from 'redoubt/signer'
import { unmet } from '../constraints/obligations.js'
import type { Sendable } from './relays.js'
import type { SlotSetup } from './slot-setup.js'

/** A sealed block as relays take it, with its bid trace signed by the signer module. */
export async function signSubmission(
  signer: Pick<SignerClient, 'signBid'>,
  { slot, fork, duty, pubkey }: Pick<SlotSetup, 'slot' | 'fork' | 'duty' | 'pubkey'>,
  envelope: EngineEnvelope,
  value: bigint,
  demands: ConstraintDemands,
): Promise<Sendable> {
  const block = fromEngineEnvelope(envelope)
  const { parentHash, blockHash, gasLimit, gasUsed } = block.executionPayload
  const proofs = demands.flat().length > 0 ? prove(block.executionPayload.transactions, demands) : undefined
  const message = {
    slot: BigInt(slot),
    parentHash,
    blockHash,
    builderPubkey: fromHex(pubkey),
    proposerPubkey: fromHex(duty.pubkey),
    proposerFeeRecipient: fromHex(duty.feeRecipient),
    gasLimit: BigInt(gasLimit),
    gasUsed: BigInt(gasUsed),
    value,
  }
  const { signature } = await signer.signBid(bidTraceOf({ message }))
  const type = (BUILDER_FORKS.get(fork.name) as BuilderFork).submission
  const submission = { ...block, message, signature: fromHex(signature) }
  const withProofs =
    proofs &&
    Buffer.from(JSON.stringify({ ...(type.toJson(submission) as object), proofs: constraintProofsJson(proofs) }))
  return { slot, fork: fork.name, body: type.serialize(submission), withProofs }
}

function prove(transactions: readonly Uint8Array[], demands: ConstraintDemands): ConstraintProofs {
  try {
    return proveConstraints(transactions, demands)
  } catch (error) {
    throw unmet(messageOf(error))
  }
}
