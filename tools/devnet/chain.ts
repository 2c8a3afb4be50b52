// The devnet's blocks, and which of them are the chain.
import { createBlockFromRLP } from '@ethereumjs/block'
import type { RunBlockResult } from '@ethereumjs/vm'
import { LRUCache } from 'lru-cache'
import type { Hex } from 'redoubt/module'
import { sha256, toHex } from '../../base/bytes.js'
import type { EngineEnvelope } from '../../ethereum/consensus/payloads.js'
import type { BlobSidecar } from '../../ethereum/execution/blobs.js'
import type { ExecutionFork } from '../../ethereum/forks/forks.js'
import { toQuantity } from '../../ethereum/hex.js'
import type { BlockEnv } from '../../modules/builder/evm/executor.js'
import type { ParentState } from '../../modules/builder/evm/parent-state.js'
import { type BlockPlan, BlockProcessor, type Nodes } from './block-processor.js'
import { type Body, ChainBlock, resultOf } from './chain-block.js'
import type { Genesis } from './genesis.js'
import type { History } from './history.js'

const CACHED_STATES = 8
const CACHED_BODIES = 32
const CACHED_EXECUTIONS = 4

type Shelved = Omit<Body, 'block'> & { readonly block: Uint8Array }

export class Chain {
  readonly id: bigint
  readonly fork: ExecutionFork
  readonly #processor: BlockProcessor
  readonly #canonical: ChainBlock[] = []
  readonly #byHash = new Map<string, ChainBlock>()
  /** It has the states' nodes, the blocks' bodies, and each transaction's block. */
  readonly #history: History
  readonly #bodies = new LRUCache<Hex, Body>({ max: CACHED_BODIES })
  /** The state of a block that is not yet on the chain, which most never are. */
  readonly #drafts = new WeakMap<ChainBlock, Nodes>()
  readonly #states = new LRUCache<Hex, ParentState>({ max: CACHED_STATES })
  /** The node seals a block, and a moment later the relay asks what the same inputs give. */
  readonly #executions = new LRUCache<string, ChainBlock>({ max: CACHED_EXECUTIONS })

  static async start(id: bigint, fork: ExecutionFork, genesis: Genesis, history: History): Promise<Chain> {
    const chain = new Chain(id, fork, history)
    const block = await chain.#processor.genesisBlock(genesis)
    chain.adopt(new ChainBlock(undefined, { block, transactions: [], results: [], requests: [] }))
    return chain
  }

  private constructor(id: bigint, fork: ExecutionFork, history: History) {
    this.id = id
    this.fork = fork
    this.#history = history
    this.#processor = new BlockProcessor(id, fork, history)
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
    const block = this.#byHash.get(this.#history.get<Hex>(`in/${hash.toLowerCase()}`) ?? '')
    if (!block || this.at(block.number) !== block) return undefined
    return { block, index: block.transactions.findIndex((each) => each.hash === hash.toLowerCase()) }
  }

  stateAfter(found: ChainBlock): ParentState {
    const state = this.#states.get(found.hash) ?? this.#processor.stateAfter(found.block, this.#drafts.get(found))
    this.#states.set(found.hash, state)
    return state
  }

  /** For calls on a block's state, as if they came next in that block. */
  envOf({ block: { header }, number }: ChainBlock): BlockEnv {
    return {
      chainId: this.id,
      fork: this.fork,
      parentHash: toHex(header.parentHash),
      number,
      timestamp: header.timestamp,
      coinbase: toHex(header.coinbase.bytes),
      prevRandao: toHex(header.mixHash),
      gasLimit: header.gasLimit,
      baseFee: header.baseFeePerGas ?? 0n,
      blobBaseFee: header.getBlobGasPrice(),
    }
  }

  /** Makes a block of exactly these transactions, without adopting it. */
  async execute(parent: ChainBlock, plan: BlockPlan): Promise<ChainBlock> {
    const inputs = digestOf(parent, plan)
    const known = this.#executions.get(inputs)
    if (known?.parent === parent) return known
    const hashAt = (number: bigint): Hex => {
      let ancestor = parent
      while (ancestor.parent && ancestor.number > number) ancestor = ancestor.parent
      return ancestor.hash
    }
    const { block, result, nodes } = await this.#processor.execute(parent.block, plan, hashAt)
    const results = result.results.map(resultOf)
    const requests = requestsOf(result)
    const made = new ChainBlock(parent, { block, transactions: plan.transactions, results, requests })
    this.#drafts.set(made, nodes)
    this.#executions.set(inputs, made)
    return made
  }

  /** Makes it the head. Its parent must be on the chain. */
  adopt(adopted: ChainBlock): void {
    const { hash, number, body } = adopted
    this.#processor.keep(this.#drafts.get(adopted))
    this.#drafts.delete(adopted)
    this.#history.put(`body/${hash}`, { ...body, block: body.block.serialize() } satisfies Shelved)
    for (const transaction of body.transactions) this.#history.put(`in/${transaction.hash}`, hash)
    this.#bodies.set(hash, body)
    adopted.shelve(this.#fetch)
    this.#canonical.length = Number(number)
    this.#canonical.push(adopted)
    this.#byHash.set(hash, adopted)
  }

  readonly #fetch = (hash: Hex): Body => {
    const cached = this.#bodies.get(hash)
    if (cached) return cached
    const shelved = this.#history.get(`body/${hash}`) as Shelved
    const body = { ...shelved, block: createBlockFromRLP(shelved.block, { common: this.#processor.rules }) }
    this.#bodies.set(hash, body)
    return body
  }
}

/** Covers all that decides a block. */
function digestOf(parent: ChainBlock, plan: BlockPlan): string {
  const inputs = [
    parent.hash,
    plan.timestamp,
    plan.prevRandao,
    plan.suggestedFeeRecipient.toLowerCase(),
    plan.parentBeaconBlockRoot,
    plan.withdrawals.map(({ index, validatorIndex, address, amount }) => [index, validatorIndex, address, amount]),
    toQuantity(plan.gasLimit),
    plan.extraData,
    plan.transactions.map(({ hash }) => hash),
  ]
  return toHex(sha256(JSON.stringify(inputs)))
}

function requestsOf({ requests = [] }: RunBlockResult): Hex[] {
  return requests.filter(({ bytes }) => bytes.length > 1).map(({ bytes }) => toHex(bytes))
}

/** A block as the Engine API has it. */
export function envelopeOf(
  { hash, body: { block, transactions, results, requests } }: ChainBlock,
  sidecars: readonly BlobSidecar[] = [],
): EngineEnvelope {
  const { header } = block
  const all = (part: 'commitments' | 'proofs' | 'blobs'): Hex[] =>
    sidecars.flatMap((sidecar) => sidecar[part].map(toHex))
  return {
    executionPayload: {
      parentHash: toHex(header.parentHash),
      feeRecipient: toHex(header.coinbase.bytes),
      stateRoot: toHex(header.stateRoot),
      receiptsRoot: toHex(header.receiptTrie),
      logsBloom: toHex(header.logsBloom),
      prevRandao: toHex(header.mixHash),
      blockNumber: toQuantity(header.number),
      gasLimit: toQuantity(header.gasLimit),
      gasUsed: toQuantity(header.gasUsed),
      timestamp: toQuantity(header.timestamp),
      extraData: toHex(header.extraData),
      blockHash: hash,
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
