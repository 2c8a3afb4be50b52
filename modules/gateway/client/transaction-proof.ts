import { createMPT, verifyMPTWithMerkleProof } from '@ethereumjs/mpt'
import { RLP } from '@ethereumjs/rlp'
import { CodedError, type Hex } from 'redoubt/attestation'
import { decodeTransaction, keccak } from 'redoubt/ethereum'
import { fromHex, messageOf, toHex } from 'redoubt/module'
import * as z from 'zod'
import { readOr } from './verify.js'

const TRANSACTIONS_ROOT_FIELD = 4

const proofSchema = z.object({ header: z.string(), index: z.int().min(0), proof: z.array(z.string()) })

export type TransactionProof = {
  /** The block's header in RLP, as `debug_getRawHeader` gives it. */
  readonly header: string
  readonly index: number
  /** The trie's nodes from the root down, in hex. */
  readonly proof: readonly string[]
}

/**
 * Checks a proof into a block's transaction trie, the form that slasher contracts take. It trusts no node: compare the
 * block hash with one that you know.
 *
 * @example
 * const { blockHash, transactionHash } = await verifyTransactionProof({ header, index: 179, proof })
 */
export async function verifyTransactionProof(
  given: TransactionProof,
): Promise<Record<'blockHash' | 'transactionsRoot' | 'transactionHash' | 'sender', Hex>> {
  const { header, index, proof } = readOr('PROOF_INVALID', 'The proof', proofSchema, given)
  const bytesOf = (hex: string): Buffer => fromHex(`0x${hex.replace(/^0x/, '')}`)
  try {
    const root = RLP.decode(bytesOf(header))[TRANSACTIONS_ROOT_FIELD] as Uint8Array
    const raw = await verifyMPTWithMerkleProof(await createMPT(), root, RLP.encode(index), proof.map(bytesOf))
    if (!raw) throw new Error('the block has no transaction there')
    const { hash, from } = decodeTransaction(raw).transaction
    return {
      blockHash: toHex(keccak(bytesOf(header))),
      transactionsRoot: toHex(root),
      transactionHash: hash,
      sender: from,
    }
  } catch (error) {
    throw new CodedError('PROOF_INVALID', `The proof of index ${index} does not hold: ${messageOf(error)}.`, {
      cause: error,
    })
  }
}
