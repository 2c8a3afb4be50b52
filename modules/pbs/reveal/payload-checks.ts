// Whether a relay's payload is the one that the proposer signed for.
import type { BuilderFork, PayloadAndBlobs } from '../../ethereum/builder-types.js'
import { encodingOf, fromJson, parseJson } from '../../ethereum/encodings.js'
import { toHex } from '../../ethereum/hex.js'
import type { Reply } from '../../ethereum/http/upstream.js'
import { LIMITS } from '../limits.js'
import type { BlindedBlock } from './blinded-block.js'

/** Far below what any transaction costs, so it bounds only the work that a made-up list can cause. */
const LEAST_GAS = 1000

/** The relay's name for the fork is not read, as the checks hold the content to the slot's. */
export function decodePayload({ payloadAndBlobs: type }: BuilderFork, { headers, body }: Reply): PayloadAndBlobs {
  if (encodingOf(headers['content-type']) === 'ssz') return type.deserialize(body)
  return fromJson(type, Object(parseJson(body, LIMITS.payloadValues)).data)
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
  if (payload.transactions.length > Math.max(header.gasUsed / LEAST_GAS, LEAST_GAS)) {
    return `it has ${payload.transactions.length} transactions, which ${header.gasUsed} gas cannot pay for`
  }
  const [root, signedRoot] = [toHex(fork.payload.hashTreeRoot(payload)), toHex(fork.header.hashTreeRoot(header))]
  return root === signedRoot ? undefined : `its root is ${root}; the signed header's is ${signedRoot}`
}
