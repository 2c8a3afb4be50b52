// Blocks as the Engine API and `testing_buildBlockV1` write them, to and from the consensus layer's types.
import { type capella, type electra, ssz } from '@lodestar/types'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { toQuantity } from '../hex.js'
import type { PayloadAndBlobs } from './builder-types.js'

type Fields<Name extends string> = { readonly [name in Name]: Hex }

const BYTES = [
  'parentHash',
  'feeRecipient',
  'stateRoot',
  'receiptsRoot',
  'logsBloom',
  'prevRandao',
  'extraData',
  'blockHash',
] as const
const NUMBERS = ['blockNumber', 'gasLimit', 'gasUsed', 'timestamp'] as const
const BIG_NUMBERS = ['baseFeePerGas', 'blobGasUsed', 'excessBlobGas'] as const

export type EngineWithdrawal = Fields<'index' | 'validatorIndex' | 'address' | 'amount'>

export type EngineAttributes = Fields<
  'timestamp' | 'prevRandao' | 'suggestedFeeRecipient' | 'parentBeaconBlockRoot'
> & {
  readonly withdrawals: readonly EngineWithdrawal[]
  readonly targetGasLimit?: Hex | undefined
}

export type EnginePayload = Fields<(typeof BYTES | typeof NUMBERS | typeof BIG_NUMBERS)[number]> & {
  readonly transactions: readonly Hex[]
  readonly withdrawals: readonly EngineWithdrawal[]
}

export type Envelope = {
  readonly executionPayload: EnginePayload
  /** The tips that the block pays. */
  readonly blockValue: Hex
  readonly blobsBundle: { readonly [part in 'commitments' | 'proofs' | 'blobs']: readonly Hex[] }
  readonly executionRequests: readonly Hex[]
}

export function toEngineWithdrawal({ index, validatorIndex, address, amount }: capella.Withdrawal): EngineWithdrawal {
  return {
    index: toQuantity(index),
    validatorIndex: toQuantity(validatorIndex),
    address: toHex(address),
    amount: toQuantity(amount),
  }
}

export function fromEnvelope({
  executionPayload: given,
  blobsBundle,
  executionRequests,
}: Envelope): PayloadAndBlobs & { executionRequests: electra.ExecutionRequests } {
  const convert = <Name extends keyof EnginePayload, Value>(names: readonly Name[], read: (text: Hex) => Value) =>
    Object.fromEntries(names.map((name) => [name, read(given[name] as Hex)])) as Record<Name, Value>
  const withdrawals = given.withdrawals.map(({ index, validatorIndex, address, amount }) => ({
    ...{ index: Number(index), validatorIndex: Number(validatorIndex) },
    ...{ address: fromHex(address), amount: BigInt(amount) },
  }))
  // EIP-7685: each is a type's byte, and then that type's list.
  const requests = (type: number): Buffer =>
    fromHex(executionRequests.find((each) => Number(each.slice(0, 4)) === type) ?? '0x').subarray(1)
  const lists = ssz.electra.ExecutionRequests.fields
  return {
    executionPayload: {
      ...{ ...convert(BYTES, fromHex), ...convert(NUMBERS, Number), ...convert(BIG_NUMBERS, BigInt) },
      ...{ transactions: given.transactions.map(fromHex), withdrawals },
    },
    blobsBundle: {
      commitments: blobsBundle.commitments.map(fromHex),
      proofs: blobsBundle.proofs.map(fromHex),
      blobs: blobsBundle.blobs.map(fromHex),
    },
    executionRequests: {
      deposits: lists.deposits.deserialize(requests(0)),
      withdrawals: lists.withdrawals.deserialize(requests(1)),
      consolidations: lists.consolidations.deserialize(requests(2)),
    },
  }
}
