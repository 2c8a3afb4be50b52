// Blocks, transactions, receipts and logs as JSON-RPC has them.
import { createTxFromRLP } from '@ethereumjs/tx'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../../base/bytes.js'
import { minBigInt } from '../../../ethereum/execution/fees.js'
import type { Transaction } from '../../../ethereum/execution/transactions.js'
import { toQuantity } from '../../../ethereum/hex.js'
import type { ChainBlock } from '../chain-block.js'

export type RpcLog = { readonly address: Hex; readonly topics: readonly Hex[] }

const priceIn = ({ block }: ChainBlock, { maxFee, maxTip }: Transaction): bigint =>
  minBigInt(maxFee, (block.header.baseFeePerGas ?? 0n) + maxTip)

const placeOf = ({ hash, number }: ChainBlock, index: number) => ({
  blockHash: hash,
  blockNumber: toQuantity(number),
  transactionIndex: toQuantity(index),
})

/** Without an index it is pending, and `block` only lends its rules. */
export function formatTransaction(transaction: Transaction, block: ChainBlock, index?: number): object {
  const {
    gasLimit,
    data,
    to = null,
    ...fields
  } = createTxFromRLP(transaction.raw, { common: block.block.common }).toJSON()
  const { hash, from, type, maxFee } = transaction
  const place =
    index === undefined ? { blockHash: null, blockNumber: null, transactionIndex: null } : placeOf(block, index)
  const gasPrice = toQuantity(index === undefined ? maxFee : priceIn(block, transaction))
  const chainId = transaction.chainId === undefined ? undefined : fields.chainId
  return { ...fields, ...place, chainId, hash, from, to, type: toQuantity(type), gas: gasLimit, input: data, gasPrice }
}

export function formatBlock(found: ChainBlock, isFull: boolean): object {
  const { uncleHash, coinbase, transactionsTrie, receiptTrie, ...fields } = found.block.header.toJSON()
  return {
    ...fields,
    hash: found.hash,
    sha3Uncles: uncleHash,
    miner: coinbase,
    transactionsRoot: transactionsTrie,
    receiptsRoot: receiptTrie,
    size: toQuantity(found.block.serialize().length),
    transactions: found.transactions.map((each, at) => (isFull ? formatTransaction(each, found, at) : each.hash)),
    withdrawals: found.block.withdrawals?.map((withdrawal) => withdrawal.toJSON()),
    uncles: [],
  }
}

export function formatReceipts(block: ChainBlock): { logs: RpcLog[] }[] {
  let logIndex = 0
  return block.results.map(({ receipt, totalGasSpent, created, hasFailed, blobGasUsed }, index) => {
    const transaction = block.transactions[index] as Transaction
    const place = { ...placeOf(block, index), transactionHash: transaction.hash }
    return {
      ...place,
      from: transaction.from,
      to: transaction.to ?? null,
      type: toQuantity(transaction.type),
      status: hasFailed ? '0x0' : '0x1',
      contractAddress: created ?? null,
      gasUsed: toQuantity(totalGasSpent),
      cumulativeGasUsed: toQuantity(receipt.cumulativeBlockGasUsed),
      effectiveGasPrice: toQuantity(priceIn(block, transaction)),
      logsBloom: toHex(receipt.bitvector),
      ...(blobGasUsed && {
        blobGasUsed: toQuantity(blobGasUsed),
        blobGasPrice: toQuantity(block.block.header.getBlobGasPrice()),
      }),
      logs: receipt.logs.map(([address, topics, data]) => ({
        ...place,
        logIndex: toQuantity(logIndex++),
        removed: false,
        address: toHex(address),
        topics: topics.map(toHex),
        data: toHex(data),
      })),
    }
  })
}
