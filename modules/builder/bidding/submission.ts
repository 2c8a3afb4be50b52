import {
  BUILDER_FORKS,
  type BuilderFork,
  type Demands,
  type Envelope,
  fromEnvelope,
  makeProofs,
  type Proofs,
  proofsJson,
  traceOf,
} from 'redoubt/ethereum'
import type { Context, Hex } from 'redoubt/module'
import { fromHex } from 'redoubt/module'
import { unmet } from '../constraints/obligations.js'
import type { Settings } from '../settings.js'
import type { Sendable } from './relays.js'
import type { SlotSetup } from './slot-setup.js'

/** A sealed block as relays take it, with its bid trace signed by the signer module. */
export async function signSubmission(
  { bus, settings }: Context<Settings>,
  { slot, fork, duty, pubkey }: SlotSetup,
  envelope: Envelope,
  value: bigint,
  demands: Demands,
): Promise<Sendable> {
  const block = fromEnvelope(envelope)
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
  const { signature } = await bus.call<{ signature: Hex }>(`${settings.signer}.signBid`, traceOf({ message }))
  const type = (BUILDER_FORKS.get(fork) as BuilderFork).submission
  const submission = { ...block, message, signature: fromHex(signature) }
  const withProofs =
    proofs && Buffer.from(JSON.stringify({ ...Object(type.toJson(submission)), proofs: proofsJson(proofs) }))
  return { slot, fork, body: type.serialize(submission), withProofs }
}

function prove(transactions: readonly Uint8Array[], demands: Demands): Proofs {
  try {
    return makeProofs(transactions, demands)
  } catch (error) {
    throw unmet((error as Error).message)
  }
}
