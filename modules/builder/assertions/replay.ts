// Runs a node's blocks again under one assertion.

import {
  decodeTransaction,
  type ExecutionBlock,
  type ExecutionClient,
  hexSchema,
  type Transaction,
  ZERO_ADDRESS,
  ZERO_HASH,
} from 'redoubt/ethereum'
import { CodedError, fromHex, type Hex, isRecord } from 'redoubt/module'
import { formatTransaction, type RpcTransaction, serializeTransaction, type TransactionSerializable } from 'viem'
import * as z from 'zod'
import type { ChainView } from '../chain-view.js'
import { fromRaw, NodeState } from '../engine/node-state.js'
import { type BlockEnv, Executor } from '../evm/executor.js'
import { ParentState } from '../evm/parent-state.js'
import { type Key, State } from '../evm/state.js'
import { lastSpokenFork } from '../forks.js'
import { quantitySchema } from '../node-replies.js'
import { isPersistent } from './assertion-set.js'
import { AssertionChecker, type CheckedOutcome } from './checker.js'
import { FlowHistory } from './flow-history.js'
import { Headers } from './headers.js'
import { createLoader, type Loader } from './loading.js'
import { AssertionRegistry } from './registry.js'
import type { AssertionSettings } from './settings.js'

/** A transaction is checked whole, by its hash, once it has been put together again. */
const fullBlockSchema = z.object({
  miner: hexSchema(20),
  parentBeaconBlockRoot: hexSchema(32).default(ZERO_HASH),
  transactions: z.array(z.custom<RpcTransaction>(isRecord)),
})
const receiptSchema = z.object({ gasUsed: quantitySchema }).nullish()

export type Replayed = { readonly hash: Hex; readonly outcome: CheckedOutcome }

function transactionOf(given: RpcTransaction): Transaction {
  const { input: data, r, s, v, yParity, ...fields } = formatTransaction(given)
  const signature = fields.type === 'legacy' ? { r, s, v } : { r, s, yParity: yParity ?? Number(v) }
  // Some nodes give their chain's ID for a transaction from before EIP-155, which has none.
  const chainId = fields.type === 'legacy' && v < 35n ? undefined : fields.chainId
  const unsigned = { ...fields, chainId, data, ...(fields.maxFeePerGas !== undefined && { gasPrice: undefined }) }
  try {
    const { transaction } = decodeTransaction(
      fromHex(serializeTransaction(unsigned as TransactionSerializable, signature)),
    )
    if (transaction.hash === given.hash) return transaction
  } catch {
    // Whatever the cause, the advice is the same.
  }
  throw new CodedError(
    'REPLAY_FAILED',
    `The transaction ${given.hash}, of type ${given.type}, is not in one of Ethereum's forms.`,
  )
}

/** How a run here differs from the chain's, continuing the sentence "The transaction …". */
function divergenceOf(outcome: CheckedOutcome, gasOnChain: bigint | undefined): string | undefined {
  if ('invalid' in outcome) return outcome.invalid
  if (gasOnChain === undefined || outcome.gasUsed === gasOnChain) return undefined
  return `uses ${outcome.gasUsed} gas, and used ${gasOnChain} there`
}

export class Replay {
  readonly #node: ExecutionClient
  readonly #view: ChainView
  readonly #registry: AssertionRegistry
  readonly #state: NodeState
  /** Persistent storage starts empty, and is carried from block to block. */
  readonly #persistent = new Map<Key, bigint>()
  readonly #executors = new Map<string, Executor>()

  static async open(
    node: ExecutionClient,
    view: ChainView,
    assertion: AssertionSettings[number],
    gas: bigint,
  ): Promise<Replay> {
    const replay = new Replay(node, view, gas, await createLoader(view.chain.id, lastSpokenFork(view.chain).execution))
    await replay.#registry.adopt([assertion])
    return replay
  }

  private constructor(node: ExecutionClient, view: ChainView, gas: bigint, load: Loader) {
    this.#node = node
    this.#view = view
    this.#state = new NodeState(node)
    const persistent = { after: async () => new Map(this.#persistent) }
    this.#registry = new AssertionRegistry({ flows: new FlowHistory(node, new Headers(node)), persistent, gas, load })
  }

  /** A transaction that breaks the assertion stays, as it did on the chain. */
  async *block(number: bigint): AsyncGenerator<Replayed> {
    const block = await this.#block(number)
    if (block.transactions.length === 0) return
    const [parent, full, receipts] = await Promise.all([
      this.#block(block.parentHash),
      this.#node.read(fullBlockSchema, 'eth_getBlockByHash', block.hash, true),
      Promise.all(block.transactions.map((hash) => this.#node.read(receiptSchema, 'eth_getTransactionReceipt', hash))),
    ])
    const { env } = await this.#view.envAfter(parent, { ...block, coinbase: full.miner })
    const run = await this.#open(parent, env, full.parentBeaconBlockRoot)
    for (const [at, transaction] of full.transactions.map(transactionOf).entries()) {
      const outcome = await run(transaction)
      const problem = divergenceOf(outcome, receipts[at]?.gasUsed)
      if (problem)
        throw new CodedError(
          'REPLAY_FAILED',
          `Block ${number} does not run here as on its chain: ${transaction.hash} ${problem}.`,
        )
      yield { hash: transaction.hash, outcome }
    }
  }

  /** As the first of the block after `number`. */
  async after(number: bigint | 'latest', transaction: Transaction): Promise<CheckedOutcome> {
    const parent = await this.#block(number)
    const env = await this.#view.likelyEnvAfter(parent, ZERO_ADDRESS)
    return (await this.#open(parent, env, ZERO_HASH))(transaction)
  }

  async #block(name: Hex | bigint | 'latest'): Promise<ExecutionBlock> {
    const block = await this.#view.block(name)
    if (!block) throw new CodedError('BLOCK_UNKNOWN', `The node does not have the block ${name}.`)
    return block
  }

  async #open(
    parent: ExecutionBlock,
    env: BlockEnv,
    beaconRoot: Hex,
  ): Promise<(transaction: Transaction) => Promise<CheckedOutcome>> {
    const executor = this.#executors.get(env.fork) ?? (await Executor.create(env.chainId, env.fork))
    this.#executors.set(env.fork, executor)
    this.#state.follow(parent)
    const checker = new AssertionChecker(
      await this.#registry.after(parent),
      async (id) => this.#registry.assertion(id),
      {
        keepsPrinted: true,
      },
    )
    const read = (keys: readonly Key[]) =>
      this.#state.read(parent.hash, keys).then(
        (values) => values.map(fromRaw),
        ({ code, message }: CodedError) => {
          const advice = `The state of block ${parent.number} may need an archive node.`
          throw new CodedError(code, code === 'NODE_REFUSED' ? `${message}. ${advice}` : message)
        },
      )
    const state = new State(checker.withVirtualKeys(new ParentState(read)))
    await executor.openBlock(state, env, beaconRoot)
    return async (transaction) => {
      const mark = state.mark()
      const outcome = await checker.run(executor, state, env, transaction)
      if ('invalid' in outcome) return outcome
      await state.credit(env.coinbase, outcome.tip)
      for (const key of state.keysWrittenSince(mark))
        if (isPersistent(key)) this.#persistent.set(key, state.changes.get(key) as bigint)
      return outcome
    }
  }
}
