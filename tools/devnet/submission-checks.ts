// What the relay demands of a builder's block. Each check throws with what is wrong.

import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { type bellatrix, ssz } from '@lodestar/types'
import { toHex } from '../../base/bytes.js'
import { bidTraceRoot } from '../../ethereum/consensus/bid-trace.js'
import { type BuilderFork, bidTraceOf, type Submission } from '../../ethereum/consensus/builder-types.js'
import { fromEngineEnvelope } from '../../ethereum/consensus/payloads.js'
import { signingRoot } from '../../ethereum/consensus/signing.js'
import { versionedHash } from '../../ethereum/execution/blobs.js'
import { nextGasLimit } from '../../ethereum/execution/fees.js'
import { checkBlobSidecar } from '../../ethereum/execution/kzg.js'
import { decodeTransaction } from '../../ethereum/execution/transactions.js'
import { FORKS } from '../../ethereum/forks/forks.js'
import type { Account } from '../../modules/builder/evm/state.js'
import type { Slot } from './beacon.js'
import { type Chain, envelopeOf } from './chain.js'
import type { ChainBlock } from './chain-block.js'

const WEI_IN_GWEI = 10n ** 9n

export type Expectation = {
  readonly chain: Chain
  readonly fork: BuilderFork
  readonly domain: Uint8Array
  readonly slot: Slot
  readonly registration: bellatrix.ValidatorRegistrationV1
}

export function isSigned(root: Uint8Array, pubkey: Uint8Array, signature: Uint8Array): boolean {
  try {
    return verify(root, PublicKey.fromBytes(pubkey, true), Signature.fromBytes(signature, true))
  } catch {
    return false
  }
}

function expectSame(fields: Readonly<Record<string, readonly [found: unknown, expected: unknown]>>): void {
  for (const [name, [found, expected]] of Object.entries(fields)) {
    if (String(found) !== String(expected)) throw new Error(`its ${name} is ${found}; expected ${expected}`)
  }
}

/** Runs the block again, and gives it. */
export async function checkSubmission(
  submission: Submission,
  { chain, fork, domain, slot, registration }: Expectation,
): Promise<ChainBlock> {
  const trace = bidTraceOf(submission)
  const { executionPayload: payload, blobsBundle } = submission
  const gasLimit = nextGasLimit(slot.parent.block.header.gasLimit, BigInt(registration.gasLimit))
  expectSame({
    slot: [trace.slot, slot.slot],
    parent: [trace.parentHash, slot.parent.hash],
    proposer: [trace.proposerPubkey, toHex(registration.pubkey)],
    'fee recipient': [trace.proposerFeeRecipient, toHex(registration.feeRecipient)],
    'gas limit': [trace.gasLimit, gasLimit],
  })
  if (!isSigned(signingRoot(bidTraceRoot(trace), domain), submission.message.builderPubkey, submission.signature)) {
    throw new Error("its signature is not its builder's")
  }
  const transactions = payload.transactions.map((raw) => decodeTransaction(raw).transaction)
  const plan = {
    ...slot.attributes,
    suggestedFeeRecipient: toHex(payload.feeRecipient),
    extraData: toHex(payload.extraData),
  }
  const block = await chain.execute(slot.parent, { ...plan, gasLimit, transactions })
  const own = fromEngineEnvelope(envelopeOf(block))
  const rootOf = ({ executionRequests }: Pick<Submission, 'executionRequests'>): string =>
    toHex(ssz.electra.ExecutionRequests.hashTreeRoot(executionRequests))
  expectSame({
    'gas used': [trace.gasUsed, block.block.header.gasUsed],
    'block hash': [trace.blockHash, block.hash],
    "payload's root": [
      toHex(fork.payload.hashTreeRoot(payload)),
      toHex(fork.payload.hashTreeRoot(own.executionPayload)),
    ],
    "requests' root": [rootOf(submission), rootOf(own)],
    'list of blobs': [
      blobsBundle.commitments.map(versionedHash),
      transactions.flatMap(({ blobHashes = [] }) => blobHashes),
    ],
  })
  const version = FORKS[fork.name].blobs.sidecarVersion
  if (blobsBundle.commitments.length > 0 && !(await checkBlobSidecar({ ...blobsBundle, version }, version)))
    throw new Error('its KZG proofs do not hold')
  if (!(await paysProposer(chain, block, slot, submission)))
    throw new Error(`it does not pay the proposer ${trace.value} wei`)
  return block
}

/** As reth's validation has it: the balance rises by the bid, withdrawals aside, or the last transaction pays exactly that. */
async function paysProposer(
  chain: Chain,
  block: ChainBlock,
  { parent, withdrawals }: Slot,
  submission: Submission,
): Promise<boolean> {
  const { proposerFeeRecipient: recipient, value } = bidTraceOf(submission)
  const balanceAfter = async (each: ChainBlock): Promise<bigint> =>
    ((await chain.stateAfter(each).load(recipient)) as Account).balance
  const withdrawn = withdrawals.reduce(
    (sum, { address, amount }) => sum + (toHex(address) === recipient ? amount * WEI_IN_GWEI : 0n),
    0n,
  )
  if ((await balanceAfter(block)) - (await balanceAfter(parent)) - withdrawn >= value) return true
  const last = block.transactions.at(-1)
  const result = block.results.at(-1)
  return (
    last?.to === recipient &&
    last.value === value &&
    last.data.length === 0 &&
    result?.minerValue === 0n &&
    !result.hasFailed
  )
}
