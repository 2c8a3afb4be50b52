import type { Context, Hex } from 'redoubt/module'
import { BUILDER_FORKS, type BuilderFork, traceOf } from '../../ethereum/builder-types.js'
import { fromHex } from '../../ethereum/hex.js'
import { type Envelope, fromEnvelope } from '../../ethereum/payloads.js'
import type { Settings } from '../settings.js'
import type { Opening } from './opening.js'
import type { Sendable } from './relays.js'

/** A sealed block as relays take it, with its bid trace signed by the signer module. */
export async function signSubmission(
  { bus, settings }: Context<Settings>,
  { slot, fork, duty, pubkey }: Opening,
  envelope: Envelope,
  value: bigint,
): Promise<Sendable> {
  const block = fromEnvelope(envelope)
  const { parentHash, blockHash, gasLimit, gasUsed } = block.executionPayload
  const message = {
    ...{
      slot: BigInt(slot),
      parentHash,
      blockHash,
      builderPubkey: fromHex(pubkey),
      proposerPubkey: fromHex(duty.pubkey),
    },
    ...{
      proposerFeeRecipient: fromHex(duty.feeRecipient),
      gasLimit: BigInt(gasLimit),
      gasUsed: BigInt(gasUsed),
      value,
    },
  }
  const { signature } = await bus.call<{ signature: Hex }>(`${settings.signer}.signBid`, traceOf({ message }))
  const body = (BUILDER_FORKS.get(fork) as BuilderFork).submission.serialize({
    ...block,
    message,
    signature: fromHex(signature),
  })
  return { slot, fork, body }
}
