// Blocks as the Engine API and `testing_buildBlockV1` write them, to and from the consensus layer's types.
import { type capella, type electra, ssz } from '@lodestar/types'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { FORKS } from '../forks/forks.js'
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
const KNOWN_FIELDS: readonly string[] = [...BYTES, ...NUMBERS, ...BIG_NUMBERS, 'transactions', 'withdrawals']

export type EngineWithdrawal = Fields<'index' | 'validatorIndex' | 'address' | 'amount'>

/** The Engine API's payload attributes. */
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

/** A block as `engine_getPayload` and `testing_buildBlockV1` give it. */
export type EngineEnvelope = {
  readonly executionPayload: EnginePayload
  /** The tips that the block pays. */
  readonly blockValue: Hex
  readonly blobsBundle: { readonly [part in 'commitments' | 'proofs' | 'blobs']: readonly Hex[] }
  readonly executionRequests: readonly Hex[]
}

/** A withdrawal of the consensus layer, as the Engine API writes it. */
export function toEngineWithdrawal({ index, validatorIndex, address, amount }: capella.Withdrawal): EngineWithdrawal {
  return {
    index: toQuantity(index),
    validatorIndex: toQuantity(validatorIndex),
    address: toHex(address),
    amount: toQuantity(amount),
  }
}

const unsupported = (found: string): CodedError =>
  new CodedError(
    'FORK_UNSUPPORTED',
    `The node's block has ${found}, which no fork up to fulu has. Check the chain's schedule, or use a release that has the node's fork.`,
  )

/** EIP-7685: each is a type's byte, and then that type's list. */
function readRequests(given: readonly Hex[]): electra.ExecutionRequests {
  const lists = new Map<number, Uint8Array>()
  for (const request of given) {
    const bytes = fromHex(request)
    const [type] = bytes
    if (type === undefined) continue
    if (type >= FORKS.fulu.requests.length) throw unsupported(`requests of type ${type}`)
    if (lists.has(type)) throw unsupported(`two lists of requests of type ${type}`)
    lists.set(type, bytes.subarray(1))
  }
  const { deposits, withdrawals, consolidations } = ssz.electra.ExecutionRequests.fields
  const listOf = (type: number): Uint8Array => lists.get(type) ?? new Uint8Array()
  return {
    deposits: deposits.deserialize(listOf(0)),
    withdrawals: withdrawals.deserialize(listOf(1)),
    consolidations: consolidations.deserialize(listOf(2)),
  }
}

/**
 * A node's block in the consensus layer's types, up to Fulu's. A payload field or a type of request that these cannot
 * hold is refused with `FORK_UNSUPPORTED`, since the block's hash covers it.
 */
export function fromEngineEnvelope({
  executionPayload: given,
  blobsBundle,
  executionRequests,
}: EngineEnvelope): PayloadAndBlobs & { executionRequests: electra.ExecutionRequests } {
  // A node that knows a later fork writes that fork's fields as null or empty before it.
  const unknown = Object.entries(given).flatMap(([name, value]) =>
    KNOWN_FIELDS.includes(name) || ['', '0x'].includes(String(value ?? '')) ? [] : name,
  )
  if (unknown.length > 0) throw unsupported(unknown.join(' and ').slice(0, 200))
  const convert = <Name extends keyof EnginePayload, Value>(names: readonly Name[], read: (text: Hex) => Value) =>
    Object.fromEntries(names.map((name) => [name, read(given[name] as Hex)])) as Record<Name, Value>
  return {
    executionPayload: {
      ...convert(BYTES, fromHex),
      ...convert(NUMBERS, Number),
      ...convert(BIG_NUMBERS, BigInt),
      transactions: given.transactions.map(fromHex),
      withdrawals: given.withdrawals.map(({ index, validatorIndex, address, amount }) => ({
        index: Number(index),
        validatorIndex: Number(validatorIndex),
        address: fromHex(address),
        amount: BigInt(amount),
      })),
    },
    blobsBundle: {
      commitments: blobsBundle.commitments.map(fromHex),
      proofs: blobsBundle.proofs.map(fromHex),
      blobs: blobsBundle.blobs.map(fromHex),
    },
    executionRequests: readRequests(executionRequests),
  }
}
