// The chain as the execution node has it.
import { blobBaseFee, type Chain, type ExecutionBlock, type ExecutionClient, nextBaseFee } from 'redoubt/ethereum'
import { codeOf, type Hex } from 'redoubt/module'
import type { BlockEnv } from './evm/executor.js'
import { forkAtTime, type SpokenFork } from './forks.js'
import { configSchema } from './node-replies.js'

type BlobSchedule = { readonly max: number; readonly baseFeeUpdateFraction: number }

/** What a block's header has that does not follow from its parent's place in the chain. */
type HeaderFields = Pick<BlockEnv, 'timestamp' | 'coinbase' | 'prevRandao' | 'gasLimit' | 'baseFee'> & {
  readonly excessBlobGas: bigint
}

/** The time of the block after `parent`, unless a slot is missed. */
export function nextTimestamp({ slotSeconds }: Chain, parent: Pick<ExecutionBlock, 'timestamp'>): bigint {
  return parent.timestamp + BigInt(Math.ceil(slotSeconds))
}

export class ChainView {
  readonly chain: Chain
  readonly #node: ExecutionClient

  constructor(chain: Chain, node: ExecutionClient) {
    this.chain = chain
    this.#node = node
  }

  block(name: Hex | bigint | 'latest'): Promise<ExecutionBlock | undefined> {
    return this.#node.block(name)
  }

  /** Rejects with `FORK_UNSUPPORTED` for a block in a fork that the builder lacks. */
  async envAfter(parent: ExecutionBlock, header: HeaderFields): Promise<{ env: BlockEnv; maxBlobs: number }> {
    const { timestamp, coinbase, prevRandao, gasLimit, baseFee, excessBlobGas } = header
    const fork = forkAtTime(this.chain, timestamp)
    const { max, baseFeeUpdateFraction } = await this.#blobSchedule(fork, timestamp)
    const env = {
      chainId: this.chain.id,
      fork: fork.execution,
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

  /** For a simulation in a block that nobody has announced. What cannot be known yet is as in `parent`. */
  async likelyEnvAfter(
    parent: ExecutionBlock,
    coinbase: Hex,
    timestamp = nextTimestamp(this.chain, parent),
  ): Promise<BlockEnv> {
    const { env } = await this.envAfter(parent, { ...parent, coinbase, timestamp, baseFee: nextBaseFee(parent) })
    return env
  }

  /** Without `eth_config`, the fork's first. Later ones allow more blobs at lower fees, so that errs on the safe side. */
  async #blobSchedule(fork: SpokenFork, timestamp: bigint): Promise<BlobSchedule> {
    const config = await this.#node.read(configSchema, 'eth_config').catch((error: unknown) => {
      if (codeOf(error) !== 'NODE_REFUSED') throw error
    })
    const active = config?.next && config.next.activationTime <= timestamp ? config.next : config?.current
    return active?.blobSchedule ?? fork.blobs.firstSchedule
  }
}
