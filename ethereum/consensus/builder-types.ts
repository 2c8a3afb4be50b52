// The Builder API's messages in each fork, and their two encodings.
import { setHasher } from '@chainsafe/persistent-merkle-tree'
import { hasher } from '@chainsafe/persistent-merkle-tree/hasher/as-sha256'
import { ByteVectorType, ContainerType, type Type, UintBigintType } from '@chainsafe/ssz'
import { type deneb, type electra, ssz } from '@lodestar/types'
import { toHex } from '../../base/bytes.js'
import type { PartialChain } from '../forks/chains.js'
import { type BlindedFork, FORKS } from '../forks/forks.js'
import { forkAt, forksAt } from '../forks/schedule.js'
import { BID_TRACE_FIELDS, type BidTrace, type BidTraceOf } from './bid-trace.js'

// Several times as fast as the default, which counts when a payload's root is checked.
setHasher(hasher)

/** A relay's bid. The type has the fields that all forks share, and a value holds its own fork's others too. */
export type SignedBid = deneb.SignedBuilderBid

/** What a proposer signs for a bid, with the fields that all forks share. */
export type SignedBlindedBlock = deneb.SignedBlindedBeaconBlock

/** What a relay reveals for a signed blinded block. */
export type PayloadAndBlobs = deneb.ExecutionPayloadAndBlobsBundle

const traceFields = Object.entries(BID_TRACE_FIELDS).map(([name, { kind, bytes }]) => [
  name,
  kind === 'uint' ? new UintBigintType(bytes) : new ByteVectorType(bytes),
])
const traceType = new ContainerType(Object.fromEntries(traceFields), { jsonCase: 'eth2' })

/** A builder's block, as a relay takes it. Deneb's has no requests. */
export type Submission = PayloadAndBlobs & {
  message: BidTraceOf<Uint8Array>
  executionRequests: electra.ExecutionRequests
  signature: Uint8Array
}

/** The SSZ types of the Builder API in one fork. */
export type BuilderFork = {
  readonly name: BlindedFork['name']
  /** Its number in a bid stream's frames. */
  readonly number: number
  readonly proofsPerBlob: number
  readonly bid: Type<SignedBid['message']>
  readonly signedBid: Type<SignedBid>
  readonly blindedBlock: Type<SignedBlindedBlock['message']>
  readonly signedBlindedBlock: Type<SignedBlindedBlock>
  readonly header: Type<deneb.ExecutionPayloadHeader>
  readonly payload: Type<deneb.ExecutionPayload>
  readonly payloadAndBlobs: Type<PayloadAndBlobs>
  readonly submission: Type<Submission>
}

function typesOf({ name, number, blobs, requests }: BlindedFork): BuilderFork {
  const types = ssz[name] as unknown as typeof ssz.deneb
  const submission = {
    message: traceType,
    executionPayload: types.ExecutionPayload,
    blobsBundle: types.BlobsBundle,
    ...(requests.length > 0 && { executionRequests: ssz.electra.ExecutionRequests }),
    signature: ssz.BLSSignature,
  }
  return {
    name,
    number,
    proofsPerBlob: blobs.proofsPerBlob,
    bid: types.BuilderBid,
    signedBid: types.SignedBuilderBid,
    blindedBlock: types.BlindedBeaconBlock,
    signedBlindedBlock: types.SignedBlindedBeaconBlock,
    header: types.ExecutionPayloadHeader,
    payload: types.ExecutionPayload,
    payloadAndBlobs: types.ExecutionPayloadAndBlobsBundle,
    submission: new ContainerType(submission as never, { jsonCase: 'eth2' }) as unknown as Type<Submission>,
  }
}

/** Apart from `FORKS`, so that a module which needs only the rules does not bundle SSZ. */
const BUILDER_TYPES: { readonly [name in BlindedFork['name']]: BuilderFork } = {
  deneb: typesOf(FORKS.deneb),
  electra: typesOf(FORKS.electra),
  fulu: typesOf(FORKS.fulu),
}
const BLINDED_NAMES = Object.values(BUILDER_TYPES).map(({ name }) => name)

/** The Builder API's types in each fork that has blinded blocks, oldest first. */
export const BUILDER_FORKS: ReadonlyMap<string, BuilderFork> = new Map(Object.entries(BUILDER_TYPES))

/** The types of the forks that a slot may be in, newest first. Throws `FORK_UNSUPPORTED` if it has no blinded blocks. */
export function builderForksAt(network: PartialChain, slot: number): readonly [BuilderFork, ...BuilderFork[]] {
  const newest = BUILDER_TYPES[forkAt(network, slot, BLINDED_NAMES).name]
  const [, ...older] = forksAt(network, slot)
  return [newest, ...older.flatMap((name) => BUILDER_FORKS.get(name) ?? [])]
}

/** A payload's header, which has the same root. */
export function payloadHeaderOf({
  transactions,
  withdrawals,
  ...rest
}: deneb.ExecutionPayload): deneb.ExecutionPayloadHeader {
  return {
    ...rest,
    transactionsRoot: ssz.bellatrix.Transactions.hashTreeRoot(transactions),
    withdrawalsRoot: ssz.capella.Withdrawals.hashTreeRoot(withdrawals),
  }
}

/** The bid trace of a builder's submission, with its bytes as hex. */
export function bidTraceOf({ message }: Pick<Submission, 'message'>): BidTrace {
  const entries = Object.entries(message).map(([name, value]) => [
    name,
    typeof value === 'bigint' ? value : toHex(value),
  ])
  return Object.fromEntries(entries)
}
