// What the builder tells an archive. Nothing of a transaction is in it, but the hash of one that has landed.

import type { ArchiveRecord } from 'redoubt/archive'
import type { EngineEnvelope } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import type { SlotSetup } from './bidding/slot-setup.js'
import type { BuiltBlock } from './engine/block-assembler.js'
import type { Settled } from './orders/pool.js'

export function blockRecord(
  { slot, duty }: Pick<SlotSetup, 'slot' | 'duty'>,
  envelope: EngineEnvelope,
  block: BuiltBlock,
  constraints: number,
): ArchiveRecord {
  const { blockNumber, blockHash, parentHash, gasUsed } = envelope.executionPayload
  return {
    table: 'blocks',
    slot,
    block_number: Number(blockNumber),
    block_hash: blockHash,
    parent_hash: parentHash,
    proposer: duty.pubkey,
    fee_recipient: duty.feeRecipient,
    value: String(block.value),
    gas_used: Number(gasUsed),
    transactions: block.transactions.length,
    constraints,
    proven: block.isProven,
  }
}

/** The reason stays out, since it can quote the order. */
export function bundleRecord({ order, owner, hash, arrival, note, landed }: Settled): ArchiveRecord {
  return {
    table: 'bundles',
    bundle_hash: hash,
    signer: owner as Hex,
    status: note.status,
    block_number: Number(note.blockNumber ?? order.firstBlock),
    arrival_us: arrival.time,
    first_builder: arrival.builder,
    landed_transactions: note.status === 'landed' ? landed : [],
  }
}
