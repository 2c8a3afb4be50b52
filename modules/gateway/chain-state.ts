// The execution node's head, and senders' accounts at it.
import { LRUCache } from 'lru-cache'
import type { NodeClient, TimedChain } from 'redoubt/ethereum'
import { nextBaseFee } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import type { Account } from './rules.js'

const KEPT_ACCOUNTS = 50_000

export type Head = {
  readonly hash: Hex
  readonly slot: number
  readonly gasLimit: bigint
  /** Those of the block that comes next. */
  readonly baseFee: bigint
  readonly blobFee: bigint
}

export class ChainState {
  head: Head | undefined
  readonly #node: NodeClient
  readonly #chain: TimedChain
  readonly #accounts = new LRUCache<string, Promise<Account>>({ max: KEPT_ACCOUNTS })

  constructor(node: NodeClient, chain: TimedChain) {
    this.#node = node
    this.#chain = chain
  }

  /** Reads the node's latest block, or that with `hash`, and takes it as the head. */
  async refresh(hash?: Hex): Promise<Head> {
    const [id, block, blobFee] = await Promise.all([
      this.#node.call<Hex>('eth_chainId'),
      this.#node.call<Record<string, Hex> | null>(
        hash ? 'eth_getBlockByHash' : 'eth_getBlockByNumber',
        hash ?? 'latest',
        false,
      ),
      this.#node.call<Hex>('eth_blobBaseFee'),
    ])
    if (BigInt(id) !== this.#chain.id) throw new Error(`the node is on chain ${BigInt(id)}; expected ${this.#chain.id}`)
    if (!block?.hash) throw new Error(`the node does not have the block ${hash ?? 'latest'}`)
    const [timestamp, gasLimit, gasUsed, baseFee] = ['timestamp', 'gasLimit', 'gasUsed', 'baseFeePerGas'].map((field) =>
      BigInt(block[field] ?? 0),
    ) as [bigint, bigint, bigint, bigint]
    const slot = Math.floor((Number(timestamp) - this.#chain.genesisTime) / this.#chain.slotSeconds)
    if (this.head?.hash === block.hash) return this.head
    this.head = {
      hash: block.hash,
      slot,
      gasLimit,
      baseFee: nextBaseFee({ gasLimit, gasUsed, baseFee }),
      blobFee: BigInt(blobFee),
    }
    return this.head
  }

  account({ hash: blockHash }: Head, address: Hex): Promise<Account> {
    const key = blockHash + address
    const known = this.#accounts.get(key)
    if (known) return known
    const asked = ['eth_getTransactionCount', 'eth_getBalance', 'eth_getCode'].map((method) =>
      this.#node.call<Hex>(method, address, { blockHash }),
    )
    const account = Promise.all(asked).then(([nonce = '', balance = '', code]) => ({
      nonce: BigInt(nonce),
      balance: BigInt(balance),
      hasCode: code !== '0x',
    }))
    this.#accounts.set(key, account)
    account.catch(() => this.#accounts.delete(key))
    return account
  }
}
