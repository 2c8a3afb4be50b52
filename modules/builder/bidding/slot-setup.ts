// All that a slot needs before its first block: the parent, the proposer's terms, the node's header and the prover.
import {
  addressOfPrivateKey,
  type EngineEnvelope,
  type ExecutionBlock,
  type ExecutionClient,
  fromEngineEnvelope,
  nextGasLimit,
  type SlotAttributes,
  toEngineWithdrawal,
  toQuantity,
} from 'redoubt/ethereum'
import { type Clock, CodedError, type Hex } from 'redoubt/module'
import type { SignerClient } from 'redoubt/signer'
import type { AssertionRegistry } from '../assertions/registry.js'
import type { ChainView } from '../chain-view.js'
import { COINBASE_SECRET } from '../contract.js'
import type { BuildSettings } from '../engine/block-assembler.js'
import type { Engine } from '../engine/engine.js'
import { forkAtTime, type SpokenFork } from '../forks.js'
import type { Settings } from '../settings.js'
import type { Prover } from './prover.js'
import { agreedDuty, type Duty, type Relay } from './relays.js'
import { type Sealer, sealerFor } from './sealing.js'

export type SlotSetup = {
  readonly slot: number
  readonly fork: SpokenFork
  readonly number: bigint
  readonly duty: Duty
  /** The key that signs the bids. */
  readonly pubkey: Hex
  readonly seal: Sealer
  /** The node's block of no transactions, whose header every other must share. */
  readonly empty: EngineEnvelope
  /** Those that hold the same terms for the proposer. */
  relays(): Relay[]
}

export type SetupSources = {
  readonly settings: BuildSettings & Pick<Settings, 'pubkey' | 'extra_data' | 'set_node_gas_limit'>
  readonly clock: Pick<Clock, 'now'>
  readonly node: ExecutionClient
  readonly view: ChainView
  readonly engine: Pick<Engine, 'open'>
  readonly relays: readonly Relay[]
  readonly signer: Pick<SignerClient, 'pubkeys'>
  readonly prover: Prover | undefined
  readonly registry: AssertionRegistry | undefined
  coinbaseKey(): Uint8Array | undefined
}

/** Opens the slot in the engine too. */
export async function setUpSlot(
  sources: SetupSources,
  event: SlotAttributes,
  parent: ExecutionBlock,
): Promise<SlotSetup> {
  const { settings, clock, node, view, engine } = sources
  const { slot, prevRandao, timestamp, parentBeaconBlockRoot } = event
  // Before all else, since a later fork's event may lack what the rest needs.
  const fork = timestamp === undefined ? undefined : forkAtTime(view.chain, timestamp)
  if (timestamp === undefined || !fork || !parentBeaconBlockRoot)
    throw new CodedError('EVENT_INVALID', "The beacon node's event lacks its timestamp or its parent's root.")
  const agreed = () => agreedDuty(sources.relays, slot, clock.now())
  const duty = agreed()?.duty
  if (!duty) throw new CodedError('NO_PROPOSER', "No relay has a registration from this slot's proposer.")
  const coinbaseKey = sources.coinbaseKey()
  if (!coinbaseKey) throw new CodedError('KEY_MISSING', `The secret ${COINBASE_SECRET} has not been provisioned.`)
  const [pubkey, prover] = await Promise.all([
    settings.pubkey ?? onlyKeyOf(sources.signer),
    sources.prover?.statusForSlot(),
  ])

  const coinbase = addressOfPrivateKey(coinbaseKey)
  const attributes = {
    timestamp: toQuantity(timestamp),
    prevRandao,
    parentBeaconBlockRoot,
    suggestedFeeRecipient: coinbase,
    withdrawals: event.withdrawals.map(toEngineWithdrawal),
    targetGasLimit: toQuantity(duty.gasLimit),
  }
  const seal = sealerFor(node, parent.hash, attributes, settings.extra_data)
  if (settings.set_node_gas_limit) await node.call('miner_setGasLimit', attributes.targetGasLimit)
  const empty = await seal([])
  // It throws if the node is in a fork that the chain's schedule does not tell of.
  fromEngineEnvelope(empty)
  const header = empty.executionPayload
  const gasLimit = nextGasLimit(parent.gasLimit, duty.gasLimit)
  checkGasLimit(BigInt(header.gasLimit), gasLimit)
  const { env, maxBlobs } = await view.envAfter(parent, {
    timestamp: BigInt(timestamp),
    coinbase,
    prevRandao,
    gasLimit,
    baseFee: BigInt(header.baseFeePerGas),
    excessBlobGas: BigInt(header.excessBlobGas),
  })
  const { feeRecipient } = duty
  const plan = { ...buildSettingsOf(settings), env, maxBlobs, parentBeaconBlockRoot, coinbaseKey, feeRecipient, prover }
  await engine.open(plan, await sources.registry?.after(parent))
  return { slot, fork, number: env.number, duty, pubkey, seal, empty, relays: () => agreed()?.relays ?? [] }
}

function checkGasLimit(sealed: bigint, wanted: bigint): void {
  if (sealed === wanted) return
  const advice = 'The node ignores targetGasLimit: set set_node_gas_limit, and open its miner namespace.'
  throw new CodedError(
    'GAS_LIMIT_MISSED',
    `The node seals with a gas limit of ${sealed}, and the proposer's gives ${wanted}. ${advice}`,
  )
}

/** Only these are copied to the engine's thread. The rest can hold megabytes of assertions. */
function buildSettingsOf(settings: BuildSettings): BuildSettings {
  return {
    sort: settings.sort,
    funders: settings.funders,
    order_ms: settings.order_ms,
    subsidy_eth: settings.subsidy_eth,
    margin_percent: settings.margin_percent,
    allow_unproven_blocks: settings.allow_unproven_blocks,
    promise_or_assertion: settings.promise_or_assertion,
    ordering: settings.ordering,
  }
}

async function onlyKeyOf(signer: SetupSources['signer']): Promise<Hex> {
  const [only, ...others] = (await signer.pubkeys()).pubkeys
  if (only && others.length === 0) return only
  throw new CodedError(
    'KEY_MISSING',
    `The signer has ${only ? 'several keys; set pubkey to the one that signs bids' : 'no key to sign bids with'}.`,
  )
}
