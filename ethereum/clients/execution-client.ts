import type { Hex, Network } from 'redoubt/module'
import * as z from 'zod'
import { hexSchema, quantitySchema } from '../../base/hex-schema.js'
import type { ParentGas } from '../execution/fees.js'
import { toQuantity } from '../hex.js'
import { JsonRpcClient } from './json-rpc/client.js'
import { transportFor } from './json-rpc/transports.js'

/** A block's header, with the hashes of its transactions. */
export type ExecutionBlock = ParentGas & {
  readonly hash: Hex
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  readonly prevRandao: Hex
  readonly excessBlobGas: bigint
  readonly transactions: readonly Hex[]
}

/** An account as it stands after some block. */
export type ExecutionAccount = { readonly nonce: bigint; readonly balance: bigint; readonly code: Hex }

const codeSchema = hexSchema()

const blockSchema = z
  .object({
    hash: hexSchema(32),
    parentHash: hexSchema(32),
    number: quantitySchema,
    timestamp: quantitySchema,
    mixHash: hexSchema(32),
    gasLimit: quantitySchema,
    gasUsed: quantitySchema,
    baseFeePerGas: quantitySchema.nullish(),
    excessBlobGas: quantitySchema.nullish(),
    transactions: z.array(hexSchema(32)),
  })
  .transform(
    ({ mixHash, baseFeePerGas, excessBlobGas, ...same }): ExecutionBlock => ({
      ...same,
      prevRandao: mixHash,
      baseFee: baseFeePerGas ?? 0n,
      excessBlobGas: excessBlobGas ?? 0n,
    }),
  )
  .nullish()

/**
 * An execution node, at an `http`, `ws` or `unix:` URL. Calls that are made in one tick go as one batch, and each
 * method checks the node's reply. `call` and `read` reach any other method.
 *
 * @example
 * const node = new ExecutionClient('http://127.0.0.1:8545', context.network)
 * const head = await node.block('latest')
 * const account = head && (await node.account(ZERO_ADDRESS, head.hash))
 */
export class ExecutionClient extends JsonRpcClient {
  constructor(url: string, network: Pick<Network, 'connect'>) {
    super(transportFor(url, network), { batches: true })
  }

  chainId(): Promise<bigint> {
    return this.read(quantitySchema, 'eth_chainId')
  }

  /** By hash, number or tag. Undefined if the node does not have it. */
  async block(name: Hex | bigint | 'latest' | 'safe' | 'finalized'): Promise<ExecutionBlock | undefined> {
    const given = typeof name === 'bigint' ? toQuantity(name) : name
    const method = typeof name === 'string' && name.startsWith('0x') ? 'eth_getBlockByHash' : 'eth_getBlockByNumber'
    return (await this.read(blockSchema, method, given, false)) ?? undefined
  }

  async account(address: Hex, blockHash: Hex): Promise<ExecutionAccount> {
    const [nonce, balance, deployed] = await Promise.all([
      this.read(quantitySchema, 'eth_getTransactionCount', address, { blockHash }),
      this.read(quantitySchema, 'eth_getBalance', address, { blockHash }),
      this.read(codeSchema, 'eth_getCode', address, { blockHash }),
    ])
    return { nonce, balance, code: deployed }
  }

  /** Nodes differ on whether this is the head's or the next block's. */
  blobBaseFee(): Promise<bigint> {
    return this.read(quantitySchema, 'eth_blobBaseFee')
  }
}
