// Runs blocks with ethereumjs's own block processing and Merkle trie, so that it shares only the opcodes with the builder.
import { type Block, createBlock, genTransactionsTrieRoot, genWithdrawalsTrieRoot } from '@ethereumjs/block'
import type { Common } from '@ethereumjs/common'
import { MerklePatriciaTrie } from '@ethereumjs/mpt'
import { Caches, MerkleStateManager } from '@ethereumjs/statemanager'
import { createTxFromRLP } from '@ethereumjs/tx'
import { createAccount, createAddressFromString, createWithdrawal, MapDB, ValueEncoding } from '@ethereumjs/util'
import { createVM, type RunBlockResult, runBlock } from '@ethereumjs/vm'
import { LRUCache } from 'lru-cache'
import type { Hex } from 'redoubt/module'
import { fromHex } from '../../base/bytes.js'
import type { EngineAttributes } from '../../ethereum/consensus/payloads.js'
import { GAS_PER_BLOB } from '../../ethereum/execution/fees.js'
import type { Transaction } from '../../ethereum/execution/transactions.js'
import type { ExecutionFork } from '../../ethereum/forks/forks.js'
import { bytesToBigInt } from '../../ethereum/hex.js'
import { ParentState } from '../../modules/builder/evm/parent-state.js'
import { rulesFor } from '../../modules/builder/evm/rules.js'
import { ADDRESS_LENGTH, hashedCode, type Key, NO_ACCOUNT, type Value } from '../../modules/builder/evm/state.js'
import { BLOBS, type Genesis } from './genesis.js'
import type { History } from './history.js'

const CACHED_NODE_BYTES = 8 * 2 ** 20

export type BlockPlan = EngineAttributes & {
  readonly gasLimit: bigint
  readonly extraData: Hex
  readonly transactions: readonly Transaction[]
}

/** Those of a state's trie that are not in the history, by hash. */
export type Nodes = Map<string, Uint8Array>

export class BlockProcessor {
  readonly rules: Common
  readonly #history: History
  /** Every block reads the top of the trie and the same few contracts. */
  readonly #recentNodes = new LRUCache<string, Uint8Array>({
    maxSize: CACHED_NODE_BYTES,
    sizeCalculation: (node) => node.length + 1,
  })

  constructor(chainId: bigint, fork: ExecutionFork, history: History) {
    this.rules = rulesFor(chainId, fork)
    this.#history = history
  }

  async genesisBlock({ alloc, timestamp, gasLimit, baseFeePerGas }: Genesis): Promise<Block> {
    const nodes: Nodes = new Map()
    const state = this.#managerAt(undefined, nodes)
    await state.checkpoint()
    for (const [hex, { balance, nonce, code = '0x', storage = {} }] of Object.entries(alloc)) {
      const address = createAddressFromString(hex)
      await state.putAccount(address, createAccount({ balance, nonce }))
      if (code !== '0x') await state.putCode(address, fromHex(code))
      for (const [slot, value] of Object.entries<Hex>(storage))
        await state.putStorage(address, fromHex(slot as Hex), fromHex(value))
    }
    await state.commit()
    const header = { timestamp, gasLimit, baseFeePerGas, stateRoot: await state.getStateRoot() }
    this.keep(nodes)
    return createBlock({ header, withdrawals: [] }, { common: this.rules })
  }

  /** Throws if a transaction is invalid where it stands. `hashAt` gives the parent's ancestors. */
  async execute(
    parent: Block,
    plan: BlockPlan,
    hashAt: (number: bigint) => Hex,
  ): Promise<{ block: Block; result: RunBlockResult; nodes: Nodes }> {
    const nodes: Nodes = new Map()
    const options = { common: this.rules }
    const blobs = plan.transactions.flatMap(({ blobHashes = [] }) => blobHashes).length
    if (blobs > BLOBS.max) throw new Error(`it has ${blobs} blobs, over the limit of ${BLOBS.max}`)
    if (BigInt(plan.timestamp) <= parent.header.timestamp) throw new Error("its timestamp is not after its parent's")
    const transactions = plan.transactions.map(({ raw }) => createTxFromRLP(raw, options))
    const withdrawals = plan.withdrawals.map(createWithdrawal)
    const header = {
      parentHash: parent.hash(),
      number: parent.header.number + 1n,
      timestamp: plan.timestamp,
      extraData: plan.extraData,
      coinbase: plan.suggestedFeeRecipient,
      mixHash: plan.prevRandao,
      parentBeaconBlockRoot: plan.parentBeaconBlockRoot,
      gasLimit: plan.gasLimit,
      baseFeePerGas: parent.header.calcNextBaseFee(),
      blobGasUsed: BigInt(blobs) * GAS_PER_BLOB,
      excessBlobGas: parent.header.calcNextExcessBlobGas(this.rules),
      transactionsTrie: await genTransactionsTrieRoot(transactions, new MerklePatriciaTrie(options)),
      withdrawalsRoot: await genWithdrawalsTrieRoot(withdrawals, new MerklePatriciaTrie(options)),
    }
    const getBlock = async (number: number) => ({ hash: () => fromHex(hashAt(BigInt(number))) })
    const blockchain = { getBlock, putBlock: async () => {}, shallowCopy: () => blockchain }
    const vm = await createVM({ ...options, stateManager: this.#managerAt(parent, nodes), blockchain })
    const unsealed = createBlock({ header, transactions, withdrawals }, options)
    const result = await runBlock(vm, { block: unsealed, generate: true, skipBlockValidation: true })
    const { stateRoot, logsBloom, gasUsed, receiptsRoot: receiptTrie, requestsHash } = result
    const sealed = { ...header, stateRoot, logsBloom, gasUsed, receiptTrie, requestsHash }
    return { block: createBlock({ header: sealed, transactions, withdrawals }, options), result, nodes }
  }

  keep(nodes: Nodes | undefined): void {
    for (const [hash, node] of nodes ?? []) this.#history.put(hash, node)
  }

  stateAfter(block: Block, nodes: Nodes = new Map()): ParentState {
    const state = this.#managerAt(block, nodes)
    const read = async (key: Key): Promise<Value> => {
      const address = createAddressFromString(key.slice(0, ADDRESS_LENGTH))
      const account = await state.getAccount(address)
      if (key.length > ADDRESS_LENGTH)
        return account ? bytesToBigInt(await state.getStorage(address, fromHex(`0x${key.slice(ADDRESS_LENGTH)}`))) : 0n
      return account
        ? { nonce: account.nonce, balance: account.balance, code: hashedCode(await state.getCode(address)) }
        : NO_ACCOUNT
    }
    return new ParentState(async (keys) => {
      const values: Value[] = []
      for (const key of keys) values.push(await read(key))
      return values
    })
  }

  #keptNode(hash: string): Uint8Array | undefined {
    const cached = this.#recentNodes.get(hash)
    if (cached) return cached
    const node = this.#history.get<Uint8Array>(hash)
    if (node) this.#recentNodes.set(hash, node)
    return node
  }

  #managerAt(block: Block | undefined, nodes: Nodes): MerkleStateManager {
    const get = async (hash: string): Promise<Uint8Array | undefined> => nodes.get(hash) ?? this.#keptNode(hash)
    const db: MapDB<string, Uint8Array> = Object.assign(new MapDB(nodes), { get, shallowCopy: () => db })
    const trie = new MerklePatriciaTrie({
      db,
      valueEncoding: ValueEncoding.Bytes,
      root: block?.header.stateRoot,
      useKeyHashing: true,
      common: this.rules,
    })
    return new MerkleStateManager({ trie, common: this.rules, caches: new Caches() })
  }
}
