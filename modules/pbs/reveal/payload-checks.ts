// Whether a relay's payload is the one that the proposer signed for.

import type { PayloadAndBlobs, UpstreamReply } from 'redoubt/ethereum'
import { apiEncoding } from 'redoubt/ethereum'
import { fieldOf, parseJson, toHex } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { BlindedBlock } from './blinded-block.js'

/** A transaction costs at least 21,000 gas and a byte of one at least 4. These leave room, and bound made-up lists. */
const GAS_A_TRANSACTION = 15_000
const GAS_A_BYTE = 4
const BLOB_BYTES = 140_000
const SPARE = { transactions: 16, bytes: 2 ** 20 } as const
/** In a payload, where the offsets of its transactions and its withdrawals lie. */
const OFFSET_AT = { transactions: 504, withdrawals: 508 } as const

const mostTransactions = ({ signed }: BlindedBlock): number =>
  Math.floor(signed.message.body.executionPayloadHeader.gasUsed / GAS_A_TRANSACTION) + SPARE.transactions

/** The most that this block's payload can take, as JSON. */
export function mostPayloadBytes({ signed }: BlindedBlock): number {
  const { executionPayloadHeader: header, blobKzgCommitments: blobs } = signed.message.body
  const bytes = Math.ceil(header.gasUsed / GAS_A_BYTE) + blobs.length * BLOB_BYTES
  return Math.min(LIMITS.payloadBytes, 2 * bytes + SPARE.bytes)
}

/** The relay's name for the fork is not read, as the checks hold the content to the slot's. */
export function decodePayload(block: BlindedBlock, { headers, body }: UpstreamReply): PayloadAndBlobs {
  const type = block.fork.payloadAndBlobs
  const checkCount = (count: number): void => {
    if (count > mostTransactions(block)) throw new Error(`it has ${count} transactions, which its gas cannot pay for`)
  }
  if (apiEncoding.ofContentType(headers['content-type']) === 'ssz') {
    checkCount(transactionsIn(body))
    return type.deserialize(body)
  }
  const data = fieldOf(parseJson(body, LIMITS.payloadValues), 'data')
  const transactions = fieldOf(fieldOf(data, 'execution_payload'), 'transactions')
  if (!Array.isArray(transactions)) throw new Error('it has no list of transactions')
  checkCount(transactions.length)
  return apiEncoding.fromJson(type, data)
}

/** A list of variable items begins with an offset for each, so the first says how many there are. */
function transactionsIn(ssz: Buffer): number {
  const payload = ssz.subarray(ssz.readUInt32LE(0))
  const start = payload.readUInt32LE(OFFSET_AT.transactions)
  return start === payload.readUInt32LE(OFFSET_AT.withdrawals) ? 0 : payload.readUInt32LE(start) / 4
}

/** What is wrong with it, if anything. */
export function payloadProblem(
  { fork, signed, blockHash }: BlindedBlock,
  revealed: PayloadAndBlobs,
): string | undefined {
  const { executionPayloadHeader: header, blobKzgCommitments: signedCommitments } = signed.message.body
  const { executionPayload: payload, blobsBundle } = revealed
  const { commitments, blobs, proofs } = blobsBundle
  const count = signedCommitments.length
  if (toHex(payload.blockHash) !== blockHash)
    return `its block hash is ${toHex(payload.blockHash)}; expected ${blockHash}`
  if (commitments.length !== count || blobs.length !== count || proofs.length !== count * fork.proofsPerBlob) {
    return `it has ${commitments.length} commitments, ${blobs.length} blobs and ${proofs.length} proofs; expected ${count}, ${count} and ${count * fork.proofsPerBlob}`
  }
  const other = commitments.findIndex((commitment, at) =>
    Buffer.compare(commitment, signedCommitments[at] as Uint8Array),
  )
  if (other !== -1) return `its blob commitment ${other} is not the signed one`
  const root = toHex(fork.payload.hashTreeRoot(payload))
  const signedRoot = toHex(fork.header.hashTreeRoot(header))
  return root === signedRoot ? undefined : `its root is ${root}; the signed header's is ${signedRoot}`
}
