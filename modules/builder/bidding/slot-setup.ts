// All that a slot needs before its first block: the parent, the proposer's terms, the node's header and the prover.

import type { ForkName, SlotAttributes } from 'redoubt/ethereum'
import { addressOf, type Envelope, nextGasLimit, toEngineWithdrawal, toQuantity } from 'redoubt/ethereum'
import type { ProverStatus } from 'redoubt/flashtestation'
import { CodedError, type Hex } from 'redoubt/module'
import type { PubkeysReply } from 'redoubt/signer'
import type { Block } from '../chain-view.js'
import { COINBASE_SECRET } from '../contract.js'
import { agreedDuty, type Duty, type Relay } from './relays.js'
import { type Sealer, sealerFor } from './sealing.js'
import type { BuilderParts } from './slot-job.js'

const CATCH_UP_BLOCKS = 8

export type SlotSetup = {
  readonly slot: number
  readonly fork: ForkName
  readonly number: bigint
  readonly duty: Duty
  readonly pubkey: Hex
  readonly seal: Sealer
  /** The node's block of no transactions, whose header every other must share. */
  readonly empty: Envelope
  relays(): Relay[]
}

export async function setUpSlot(parts: BuilderParts, event: SlotAttributes): Promise<SlotSetup> {
  const { context, node, view, engine } = parts
  const { settings } = context
  const { slot, parentHash, prevRandao, timestamp, parentBeaconBlockRoot } = event
  if (timestamp === undefined || !parentBeaconBlockRoot)
    throw new CodedError('EVENT_INVALID', "The beacon node's event lacks its timestamp or its parent's root.")
  const { duty } = agreedDuty(parts.relays, slot) ?? {}
  const parent = await followParent(parts, parentHash)
  if (!duty) throw new CodedError('NO_PROPOSER', "No relay has a registration from this slot's proposer.")
  const coinbaseKey = parts.coinbaseKey()
  if (!coinbaseKey) throw new CodedError('KEY_MISSING', `The secret ${COINBASE_SECRET} has not been provisioned.`)
  const [pubkey, prover] = await Promise.all([bidKey(parts), proverOf(parts)])

  const coinbase = addressOf(coinbaseKey)
  const attributes = {
    timestamp: toQuantity(timestamp),
    prevRandao,
    parentBeaconBlockRoot,
    suggestedFeeRecipient: coinbase,
    withdrawals: event.withdrawals.map(toEngineWithdrawal),
    targetGasLimit: toQuantity(duty.gasLimit),
  }
  const seal = sealerFor(node, parentHash, attributes, settings.extra_data)
  if (settings.set_node_gas_limit) await node.call('miner_setGasLimit', attributes.targetGasLimit)
  const empty = await seal([])
  const header = empty.executionPayload
  const gasLimit = nextGasLimit(parent.gasLimit, duty.gasLimit)
  if (BigInt(header.gasLimit) !== gasLimit) {
    const advice = 'The node ignores targetGasLimit: set set_node_gas_limit, and open its miner namespace.'
    throw new CodedError(
      'GAS_LIMIT_MISSED',
      `The node seals with a gas limit of ${Number(header.gasLimit)}, and the proposer's gives ${gasLimit}. ${advice}`,
    )
  }
  const fees = { baseFee: BigInt(header.baseFeePerGas), excessBlobGas: BigInt(header.excessBlobGas) }
  const { env, maxBlobs } = await view.envAfter(parent, {
    timestamp: BigInt(timestamp),
    coinbase,
    prevRandao,
    gasLimit,
    ...fees,
  })
  const {
    sort,
    funders,
    order_ms,
    subsidy_eth,
    margin_percent,
    allow_unproven_blocks,
    promise_or_assertion,
    ordering,
  } = settings
  const plan = {
    env,
    maxBlobs,
    parentBeaconBlockRoot,
    coinbaseKey,
    feeRecipient: duty.feeRecipient,
    prover,
    sort,
    funders,
    order_ms,
    subsidy_eth,
    margin_percent,
    allow_unproven_blocks,
    promise_or_assertion,
    ordering,
  }
  await engine.open(plan, await parts.assertions?.registry.after(parent))
  const relays = (): Relay[] => agreedDuty(parts.relays, slot)?.relays ?? []
  return { slot, fork: view.forksAt(env.timestamp).consensus, number: env.number, duty, pubkey, seal, empty, relays }
}

const followed = new WeakMap<BuilderParts, Block>()

async function followParent(parts: BuilderParts, hash: Hex): Promise<Block> {
  const last = followed.get(parts)
  if (last?.hash === hash) return last
  const parent = await parts.view.block(hash)
  if (!parent) throw new CodedError('PARENT_UNKNOWN', `The node does not have the parent block ${hash} yet.`)
  // Orders are settled against the blocks that went by unseen too.
  const unseen = [parent]
  for (let oldest = parent; last && oldest.number > last.number + 1n && unseen.length < CATCH_UP_BLOCKS; ) {
    oldest = (await parts.view.block(oldest.parentHash)) ?? last
    unseen.unshift(oldest)
  }
  const [{ number, parentHash } = parent] = unseen
  if (last && parentHash !== last.hash && number <= last.number + 1n) {
    parts.context.log.warn('The chain was reorganised', { from: last.hash, to: hash, number: parent.number })
  }
  followed.set(parts, parent)
  parts.view.setHead(parent)
  parts.state.follow(parent)
  for (const { number, transactions } of unseen) parts.pool.noteBlock(number, new Set(transactions))
  return parent
}

async function bidKey({ context: { settings, bus } }: BuilderParts): Promise<Hex> {
  if (settings.pubkey) return settings.pubkey
  const [only, ...others] = (await bus.call<PubkeysReply>(`${settings.signer}.pubkeys`)).pubkeys
  if (only && others.length === 0) return only
  throw new CodedError(
    'KEY_MISSING',
    `The signer has ${only ? 'several keys; set pubkey to the one that signs bids' : 'no key to sign bids with'}.`,
  )
}

async function proverOf({ context: { settings, bus, log } }: BuilderParts): Promise<ProverStatus | undefined> {
  if (settings.flashtestation === false) return undefined
  const status = await bus
    .call<ProverStatus>(`${settings.flashtestation}.status`)
    .catch(({ message }: Error) => ({ problem: message }))
  if (status.problem === undefined) return status as ProverStatus
  if (!settings.allow_unproven_blocks) throw new CodedError('PROOF_REFUSED', `No proof can be made: ${status.problem}.`)
  log.warn(`This slot's blocks have no proof: ${status.problem}`)
  return undefined
}
