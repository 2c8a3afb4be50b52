// The chain as the execution node has it.

import type { Chain, NodeClient } from 'redoubt/ethereum'
import { blobBaseFee, type ExecutionFork, type ForkName, forkAt, type ParentGas, toQuantity } from 'redoubt/ethereum'
import { type CodedError, type Hex, RPC_CODES, RpcError } from 'redoubt/module'
import type { BlockEnv } from './evm/executor.js'

/** For a node without `eth_config`. Later schedules allow more blobs at lower fees, so this errs on the safe side. */
const PRAGUE_BLOBS: BlobSchedule = { max: 9, baseFeeUpdateFraction: 5_007_716 }

type BlobSchedule = { readonly max: number; readonly baseFeeUpdateFraction: number }
type ForkConfig = { readonly activationTime: number; readonly blobSchedule: BlobSchedule } | null | undefined

export type Block = ParentGas & {
  readonly hash: Hex
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  readonly prevRandao: Hex
  readonly excessBlobGas: bigint
  readonly transactions: readonly Hex[]
}

/** `fork` is that of the block that comes next. */
export type Head = { readonly number: bigint; readonly fork: ExecutionFork }

type Next = Pick<BlockEnv, 'timestamp' | 'coinbase' | 'prevRandao' | 'gasLimit' | 'baseFee'> & {
  readonly excessBlobGas: bigint
}

export class ChainView {
  readonly chain: Chain
  readonly #node: NodeClient
  #head: Head | undefined
  #onHead = (): void => {}
  readonly hasHead = new Promise<void>((resolve) => {
    this.#onHead = resolve
  })

  constructor(chain: Chain, node: NodeClient) {
    this.chain = chain
    this.#node = node
  }

  get head(): Head {
    if (this.#head) return this.#head
    throw new RpcError(RPC_CODES.refused, 'The builder has not reached its node yet')
  }

  setHead({ number, timestamp }: Block): void {
    this.#head = { number, fork: this.forksAt(timestamp + BigInt(Math.ceil(this.chain.slotSeconds))).execution }
    this.#onHead()
  }

  /** On a chain that gives no schedule, Fulu. */
  forksAt(timestamp: bigint): { consensus: ForkName; execution: ExecutionFork } {
    const slot = Math.max(0, Math.floor((Number(timestamp) - (this.chain.genesisTime ?? 0)) / this.chain.slotSeconds))
    const { name, execution } = forkAt(this.chain, slot, ['electra', 'fulu'])
    return { consensus: name, execution }
  }

  async block(name: Hex | bigint | 'latest'): Promise<Block | undefined> {
    const method = typeof name === 'string' && name !== 'latest' ? 'eth_getBlockByHash' : 'eth_getBlockByNumber'
    const found = Object(await this.#node.call(method, typeof name === 'bigint' ? toQuantity(name) : name, false))
    if (!found.hash) return undefined
    return {
      hash: found.hash,
      parentHash: found.parentHash,
      prevRandao: found.mixHash,
      transactions: found.transactions,
      number: BigInt(found.number),
      timestamp: BigInt(found.timestamp),
      excessBlobGas: BigInt(found.excessBlobGas ?? 0),
      gasLimit: BigInt(found.gasLimit),
      gasUsed: BigInt(found.gasUsed),
      baseFee: BigInt(found.baseFeePerGas ?? 0),
    }
  }

  async envAfter(parent: Block, next: Next): Promise<{ env: BlockEnv; maxBlobs: number }> {
    const { timestamp, coinbase, prevRandao, gasLimit, baseFee, excessBlobGas } = next
    const { max, baseFeeUpdateFraction } = await this.#blobSchedule(timestamp)
    const env = {
      chainId: this.chain.id,
      fork: this.forksAt(timestamp).execution,
      parentHash: parent.hash,
      number: parent.number + 1n,
      timestamp,
      coinbase,
      prevRandao,
      gasLimit,
      baseFee,
      blobBaseFee: blobBaseFee(excessBlobGas, BigInt(baseFeeUpdateFraction)),
    }
    return { env, maxBlobs: max }
  }

  /** EIP-7910. */
  async #blobSchedule(timestamp: bigint): Promise<BlobSchedule> {
    const config = await this.#node
      .call<{ current: ForkConfig; next: ForkConfig }>('eth_config')
      .catch((error: CodedError) => {
        if (error.code !== 'NODE_REFUSED') throw error
      })
    const active = config?.next && config.next.activationTime <= timestamp ? config.next : config?.current
    return active?.blobSchedule ?? PRAGUE_BLOBS
  }
}
