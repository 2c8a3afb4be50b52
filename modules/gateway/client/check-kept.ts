import { CodedError, type Hex } from 'redoubt/attestation'
import { hexSchema, httpUrlSchema, toQuantity } from 'redoubt/ethereum'
import * as z from 'zod'
import { type Rpc, rpcAt } from './rpc.js'
import { type ChainInput, openCommitment, readChain, readOptions, readOr } from './verify.js'

export type CommitmentOutcome =
  | { readonly status: 'pending' }
  | { readonly status: 'kept'; readonly blockNumber: number; readonly blockHash: Hex; readonly index: number }
  /** With `nonce-used`, the sender's nonce was gone before the slot, so no block could have kept it. */
  | {
      readonly status: 'broken'
      readonly reason: 'no-block' | 'nonce-used' | 'absent' | 'wrong-index'
      readonly blockNumber?: number
    }

const quantity = z.string().transform(Number).pipe(z.int())
const blockSchema = z.object({
  number: quantity,
  hash: hexSchema(32),
  timestamp: quantity,
  transactions: z.array(hexSchema(32)),
})

type Block = z.output<typeof blockSchema>

const optionsSchema = z.strictObject({ rpcUrl: httpUrlSchema, chain: z.unknown().optional() })
const receiptSchema = z.object({ commitment: z.looseObject({}) })

/** The first block at or after `time`, if the chain has got there. */
async function blockFrom(call: Rpc, time: number, slotSeconds: number): Promise<Block | undefined> {
  const read = async (name: string): Promise<Block> => {
    const block = await call(blockSchema.nullable(), 'eth_getBlockByNumber', name, false)
    if (!block) throw new CodedError('NODE_UNAVAILABLE', `The node does not have the block ${name}.`)
    return block
  }
  let found = await read('latest')
  if (found.timestamp < time) return undefined
  // A slot has at most one block, which bounds how far back it can be.
  let low = Math.max(0, found.number - Math.ceil((found.timestamp - time) / slotSeconds))
  while (low < found.number) {
    const middle = await read(toQuantity(Math.floor((low + found.number) / 2)))
    if (middle.timestamp < time) low = middle.number + 1
    else found = middle
  }
  return found
}

/**
 * Looks for the promised transaction in its slot's block. The node is trusted, and its chain can still be reorganised.
 *
 * @param receipt What `commit` gave, or any signed commitment with its chain.
 * @param options For someone else's receipt, give the `chain`: no signature covers its clock.
 * @example
 * const { status } = await checkCommitment(receipt, { rpcUrl })
 */
export async function checkCommitment(
  receipt: { readonly commitment: unknown; readonly chain: ChainInput },
  options: { readonly rpcUrl: string; readonly chain?: ChainInput | undefined },
): Promise<CommitmentOutcome> {
  const { rpcUrl } = readOptions(optionsSchema, options)
  readOr('COMMITMENT_INVALID', 'The receipt', receiptSchema, receipt)
  const chain = readChain(options.chain ?? receipt.chain)
  const promised = openCommitment(receipt.commitment, chain)
  const call = rpcAt(rpcUrl, fetch, { refused: 'NODE_REFUSED', unavailable: 'NODE_UNAVAILABLE' })
  const id = BigInt(await call(quantity, 'eth_chainId'))
  if (id !== chain.id)
    throw new CodedError('OPTION_INVALID', `The node is on chain ${id}; the commitment is for chain ${chain.id}.`)
  const time = chain.genesisTime + promised.slot * chain.slotSeconds
  const block = await blockFrom(call, time, chain.slotSeconds)
  if (!block) return { status: 'pending' }
  if (block.timestamp !== time) return { status: 'broken', reason: 'no-block' }
  const blockNumber = block.number
  const index = block.transactions.indexOf(promised.transactionHash)
  if (index === -1) {
    // A node that has pruned that state cannot say.
    const nonce = await call(quantity, 'eth_getTransactionCount', promised.sender, toQuantity(blockNumber - 1)).catch(
      () => 0,
    )
    return { status: 'broken', reason: nonce > promised.senderNonce ? 'nonce-used' : 'absent', blockNumber }
  }
  return index === (promised.index ?? index)
    ? { status: 'kept', blockNumber, blockHash: block.hash, index }
    : { status: 'broken', reason: 'wrong-index', blockNumber }
}
