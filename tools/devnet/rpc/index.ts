// The devnet's execution node: what wallets and viem need, and `testing_buildBlockV1`.
import type { Server } from 'node:http'
import { type Hex, RPC_CODES, RpcError, readParam, rpcServer } from 'redoubt/module'
import * as z from 'zod'
import { toHex } from '../../../base/bytes.js'
import { reasonOf } from '../../../base/coded-error.js'
import { hexSchema } from '../../../base/hex-schema.js'
import { minBigInt, nextGasLimit } from '../../../ethereum/execution/fees.js'
import { encodeWithSidecar } from '../../../ethereum/execution/transactions.js'
import { bigIntToBytes, toQuantity } from '../../../ethereum/hex.js'
import { type Account, slotKey } from '../../../modules/builder/evm/state.js'
import { readTransaction } from '../../../modules/builder/orders/bundle.js'
import { type Chain, envelopeOf } from '../chain.js'
import type { ChainBlock } from '../chain-block.js'
import { BLOBS } from '../genesis.js'
import type { Mempool } from '../mempool.js'
import { callMethods } from './calls.js'
import { filterMethods } from './filters.js'
import { formatBlock, formatReceipts, formatTransaction } from './format.js'
import { addressParam, findBlock, hashParam, type Methods, quantity, requireBlock } from './params.js'

const LIMITS = { bodyBytes: 64 * 2 ** 20, heldBytes: 256 * 2 ** 20, values: 1_000_000, batchCalls: 1000 } as const
/** Wallets and pages call from other origins. There is nothing here to protect. */
const CORS = { 'access-control-allow-origin': '*', 'access-control-allow-headers': 'content-type' }
const SUGGESTED_TIP = 10n ** 9n
const HISTORY_BLOCKS = 1024n

const hexQuantity = quantity.transform(toQuantity)
const attributesSchema = z.object({
  timestamp: hexQuantity,
  prevRandao: hexSchema(32),
  suggestedFeeRecipient: hexSchema(20),
  parentBeaconBlockRoot: hexSchema(32),
  withdrawals: z.array(
    z.object({ index: hexQuantity, validatorIndex: hexQuantity, address: hexSchema(20), amount: hexQuantity }),
  ),
  targetGasLimit: hexQuantity.optional(),
})

const transactionsSchema = z.array(z.unknown()).nullish()
const extraDataSchema = hexSchema().nullish()
const percentilesSchema = z.array(z.number().min(0).max(100)).nullish()

function stateMethods(chain: Chain, mempool: Mempool): Methods {
  const account = ([address, name]: unknown[]) =>
    chain.stateAfter(requireBlock(chain, name)).load(addressParam(address)) as Promise<Account>
  return {
    eth_getBalance: async (params) => toQuantity((await account(params)).balance),
    eth_getCode: async (params) => toHex((await account(params)).code.bytes),
    eth_getTransactionCount: async (params) =>
      toQuantity(
        params[1] === 'pending' ? await mempool.nextNonce(addressParam(params[0])) : (await account(params)).nonce,
      ),
    async eth_getStorageAt([address, slot, name]) {
      const key = slotKey(addressParam(address), readParam(quantity, slot, 'slot'))
      return toHex(bigIntToBytes((await chain.stateAfter(requireBlock(chain, name)).load(key)) as bigint, 32))
    },
  }
}

function blockMethods(chain: Chain, mempool: Mempool): Methods {
  const onBlock =
    (answer: (block: ChainBlock, second: unknown) => unknown): Methods[string] =>
    ([name, second]) => {
      const block = findBlock(chain, name)
      return block && answer(block, second)
    }
  const getBlock = onBlock((block, isFull) => formatBlock(block, isFull === true))
  const getCount = onBlock(({ transactions }) => toQuantity(transactions.length))
  const getByIndex = onBlock((block, given) => {
    const index = Number(readParam(quantity, given, 'index'))
    const transaction = block.transactions[index]
    return transaction && formatTransaction(transaction, block, index)
  })
  return {
    eth_getBlockByNumber: getBlock,
    eth_getBlockByHash: getBlock,
    eth_getBlockReceipts: onBlock(formatReceipts),
    eth_getBlockTransactionCountByNumber: getCount,
    eth_getBlockTransactionCountByHash: getCount,
    eth_getTransactionByBlockNumberAndIndex: getByIndex,
    eth_getTransactionByBlockHashAndIndex: getByIndex,
    eth_getTransactionByHash([hash]) {
      const { block = chain.head, index } = chain.withTransaction(hashParam(hash)) ?? {}
      const transaction =
        index === undefined ? mempool.withHash(hashParam(hash))?.transaction : block.transactions[index]
      return transaction && formatTransaction(transaction, block, index)
    },
    eth_getRawTransactionByHash([hash]) {
      const mined = chain.withTransaction(hashParam(hash))
      const { transaction = mined?.block.transactions[mined.index], sidecar } = mempool.withHash(hashParam(hash)) ?? {}
      return transaction && toHex(sidecar ? encodeWithSidecar(transaction, sidecar) : transaction.raw)
    },
    eth_getTransactionReceipt([hash]) {
      const found = chain.withTransaction(hashParam(hash))
      return found && formatReceipts(found.block)[found.index]
    },
  }
}

function feeMethods(chain: Chain): Methods {
  return {
    eth_gasPrice: () => toQuantity(chain.head.block.header.calcNextBaseFee() + SUGGESTED_TIP),
    eth_maxPriorityFeePerGas: () => toQuantity(SUGGESTED_TIP),
    eth_blobBaseFee: () => toQuantity(chain.head.block.header.getBlobGasPrice()),
    eth_feeHistory([count, name, percentiles]) {
      const newest = requireBlock(chain, name)
      const length = minBigInt(readParam(quantity, count, 'count'), HISTORY_BLOCKS, newest.number + 1n)
      const oldest = newest.number - length + 1n
      const blocks = Array.from({ length: Number(length) }, (_, at) => chain.at(oldest + BigInt(at)) as ChainBlock)
      const tipsOf = ({ results }: ChainBlock): bigint[] =>
        results.map((each) => each.minerValue / each.totalGasSpent).sort((a, b) => Number(a - b))
      const ranks = readParam(percentilesSchema, percentiles, 'percentiles')
      return {
        oldestBlock: toQuantity(oldest),
        baseFeePerGas: [
          ...blocks.map(({ block }) => block.header.baseFeePerGas ?? 0n),
          newest.block.header.calcNextBaseFee(),
        ].map(toQuantity),
        gasUsedRatio: blocks.map(({ block: { header } }) => Number(header.gasUsed) / Number(header.gasLimit)),
        reward:
          ranks &&
          blocks
            .map(tipsOf)
            .map((tips) => ranks.map((rank) => toQuantity(tips[Math.floor((rank / 100) * (tips.length - 1))] ?? 0n))),
      }
    },
  }
}

async function buildBlock(chain: Chain, [parentHash, given, list, extraData]: unknown[]): Promise<unknown> {
  const parent = requireBlock(chain, hashParam(parentHash))
  const attributes = readParam(attributesSchema, given, 'attributes')
  const decoded =
    readParam(transactionsSchema, list, 'transactions')?.map((raw, at) =>
      readTransaction(raw, `transactions[${at}]`),
    ) ?? []
  if (decoded.some(({ transaction, sidecar }) => transaction.blobHashes && !sidecar)) {
    throw new RpcError(RPC_CODES.params, 'transactions: a blob transaction lacks its sidecar')
  }
  const { gasLimit } = parent.block.header
  const block = await chain
    .execute(parent, {
      ...attributes,
      gasLimit: nextGasLimit(gasLimit, BigInt(attributes.targetGasLimit ?? gasLimit)),
      extraData: readParam(extraDataSchema, extraData, 'extraData') ?? '0x',
      transactions: decoded.map(({ transaction }) => transaction),
    })
    .catch((error: unknown) => Promise.reject(new RpcError(RPC_CODES.refused, reasonOf(error))))
  return envelopeOf(
    block,
    decoded.flatMap(({ sidecar }) => sidecar ?? []),
  )
}

export function createRpc(chain: Chain, mempool: Mempool, onFailure: (error: unknown) => void): Server {
  const methods: Methods = {
    ...stateMethods(chain, mempool),
    ...blockMethods(chain, mempool),
    ...feeMethods(chain),
    ...callMethods(chain),
    ...filterMethods(chain, mempool),
    web3_clientVersion: () => 'redoubt-devnet',
    net_version: () => String(chain.id),
    net_listening: () => true,
    eth_chainId: () => toQuantity(chain.id),
    eth_syncing: () => false,
    eth_accounts: () => [],
    eth_blockNumber: () => toQuantity(chain.head.number),
    eth_config: () => ({
      current: { activationTime: 0, chainId: toQuantity(chain.id), blobSchedule: BLOBS },
      next: null,
      last: null,
    }),
    async eth_sendRawTransaction([raw]): Promise<Hex> {
      const decoded = readTransaction(raw, 'params[0]')
      await mempool.add(decoded)
      return decoded.transaction.hash
    },
    eth_sendBundle() {
      throw new RpcError(RPC_CODES.method, 'This is the node. Bundles go to the endpoint builder.orders')
    },
    testing_buildBlockV1: (params) => buildBlock(chain, params),
  }
  return rpcServer({ methods, limits: LIMITS, headers: CORS, routes: { 'OPTIONS /*': () => ({}) }, onFailure })
}
