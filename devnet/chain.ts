// The devnet's blocks, and which of them are the chain.
import type { Block } from '@ethereumjs/block'
import type { RunBlockResult, RunTxResult } from '@ethereumjs/vm'
import { LRUCache } from 'lru-cache'
import type { Hex } from 'redoubt/module'
import type { ExecutionFork } from '../modules/ethereum/evm/execution-forks.js'
import type { BlockEnv } from '../modules/ethereum/evm/executor.js'
import type { ParentState } from '../modules/ethereum/evm/parent-state.js'
import { toHex, toQuantity } from '../modules/ethereum/hex.js'
import type { Sidecar } from '../modules/ethereum/kzg.js'
import type { Envelope } from '../modules/ethereum/payloads.js'
import type { Transaction } from '../modules/ethereum/transactions.js'
import type { Genesis } from './genesis.js'
import { type BlockPlan, hashOf, World } from './world.js'

const CACHED_STATES = 8

export type ChainBlock = {
  readonly hash: Hex
  readonly number: bigint
  readonly parent: ChainBlock | undefined
  readonly block: Block
  readonly transactions: readonly Transaction[]
  readonly results: readonly RunTxResult[]
  /** EIP-7685's, without the empty ones. */
  readonly requests: readonly Hex[]
}

export class Chain {
  readonly id: bigint
  readonly fork: ExecutionFork
  readonly #world: World
  readonly #canonical: ChainBlock[] = []
  readonly #byHash = new Map<string, ChainBlock>()
  readonly #byTransaction = new Map<string, ChainBlock>()
  readonly #states = new LRUCache<Hex, ParentState>({ max: CACHED_STATES })

  static async start(id: bigint, fork: ExecutionFork, genesis: Genesis): Promise<Chain> {
    const chain = new Chain(id, fork)
    const block = await chain.#world.genesisBlock(genesis)
    chain.adopt({
      hash: hashOf(block),
      number: 0n,
      parent: undefined,
      block,
      transactions: [],
      results: [],
      requests: [],
    })
    return chain
  }

  private constructor(id: bigint, fork: ExecutionFork) {
    this.id = id
    this.fork = fork
    this.#world = new World(id, fork)
  }

  get head(): ChainBlock {
    return this.#canonical.at(-1) as ChainBlock
  }

  at(number: bigint): ChainBlock | undefined {
    return this.#canonical[Number(number)]
  }

  withHash(hash: string): ChainBlock | undefined {
    return this.#byHash.get(hash.toLowerCase())
  }

  withTransaction(hash: string): { block: ChainBlock; index: number } | undefined {
    const block = this.#byTransaction.get(hash.toLowerCase())
    if (!block || this.at(block.number) !== block) return undefined
    return { block, index: block.transactions.findIndex((each) => each.hash === hash.toLowerCase()) }
  }

  stateAfter({ hash, block }: ChainBlock): ParentState {
    const state = this.#states.get(hash) ?? this.#world.stateAfter(block)
    this.#states.set(hash, state)
    return state
  }

  /** For calls on a block's state, as if they came next in that block. */
  envOf({ block: { header }, number }: ChainBlock): BlockEnv {
    return {
      ...{
        chainId: this.id,
        fork: this.fork,
        parentHash: toHex(header.parentHash),
        number,
        timestamp: header.timestamp,
      },
      ...{ coinbase: toHex(header.coinbase.bytes), prevRandao: toHex(header.mixHash), gasLimit: header.gasLimit },
      ...{ baseFee: header.baseFeePerGas ?? 0n, blobBaseFee: header.getBlobGasPrice() },
    }
  }

  /** Makes a block of exactly these transactions, without adopting it. */
  async execute(parent: ChainBlock, plan: BlockPlan): Promise<ChainBlock> {
    const hashAt = (number: bigint): Hex => {
      let ancestor = parent
      while (ancestor.parent && ancestor.number > number) ancestor = ancestor.parent
      return ancestor.hash
    }
    const { block, result } = await this.#world.execute(parent.block, plan, hashAt)
    const { transactions } = plan
    return {
      hash: hashOf(block),
      number: parent.number + 1n,
      parent,
      block,
      transactions,
      results: result.results,
      requests: requestsOf(result),
    }
  }

  /** Makes it the head. Its parent must be on the chain. */
  adopt(block: ChainBlock): void {
    this.#canonical.length = Number(block.number)
    this.#canonical.push(block)
    this.#byHash.set(block.hash, block)
    for (const { hash } of block.transactions) this.#byTransaction.set(hash, block)
  }
}

function requestsOf({ requests = [] }: RunBlockResult): Hex[] {
  return requests.filter(({ bytes }) => bytes.length > 1).map(({ bytes }) => toHex(bytes))
}

/** A block as the Engine API has it. */
export function envelopeOf(
  { block, hash, transactions, results, requests }: ChainBlock,
  sidecars: readonly Sidecar[] = [],
): Envelope {
  const { header } = block
  const all = (part: 'commitments' | 'proofs' | 'blobs'): Hex[] =>
    sidecars.flatMap((sidecar) => sidecar[part].map(toHex))
  return {
    executionPayload: {
      ...{
        parentHash: toHex(header.parentHash),
        feeRecipient: toHex(header.coinbase.bytes),
        stateRoot: toHex(header.stateRoot),
      },
      ...{
        receiptsRoot: toHex(header.receiptTrie),
        logsBloom: toHex(header.logsBloom),
        prevRandao: toHex(header.mixHash),
      },
      ...{
        blockNumber: toQuantity(header.number),
        gasLimit: toQuantity(header.gasLimit),
        gasUsed: toQuantity(header.gasUsed),
      },
      ...{ timestamp: toQuantity(header.timestamp), extraData: toHex(header.extraData), blockHash: hash },
      baseFeePerGas: toQuantity(header.baseFeePerGas ?? 0n),
      blobGasUsed: toQuantity(header.blobGasUsed ?? 0n),
      excessBlobGas: toQuantity(header.excessBlobGas ?? 0n),
      transactions: transactions.map(({ raw }) => toHex(raw)),
      withdrawals: (block.withdrawals ?? []).map((withdrawal) => withdrawal.toJSON()),
    },
    blockValue: toQuantity(results.reduce((sum, { minerValue }) => sum + minerValue, 0n)),
    blobsBundle: { commitments: all('commitments'), proofs: all('proofs'), blobs: all('blobs') },
    executionRequests: requests,
  }
}
