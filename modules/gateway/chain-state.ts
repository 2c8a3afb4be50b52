// The execution node's head, and senders' accounts at it.
import { LRUCache } from 'lru-cache'
import type { ExecutionClient, TimedChain } from 'redoubt/ethereum'
import { nextBaseFee, slotAtTime } from 'redoubt/ethereum'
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
  readonly #node: ExecutionClient
  readonly #chain: TimedChain
  readonly #accounts = new LRUCache<string, Promise<Account>>({ max: KEPT_ACCOUNTS })

  constructor(node: ExecutionClient, chain: TimedChain) {
    this.#node = node
    this.#chain = chain
  }

  /** Reads the node's latest block, or that with `hash`, and takes it as the head. */
  async refresh(hash?: Hex): Promise<Head> {
    const name = hash ?? 'latest'
    const [id, block, blobFee] = await Promise.all([
      this.#node.chainId(),
      this.#node.block(name),
      this.#node.blobBaseFee(),
    ])
    if (id !== this.#chain.id) throw new Error(`the node is on chain ${id}; expected ${this.#chain.id}`)
    if (!block) throw new Error(`the node does not have the block ${name}`)
    if (this.head?.hash === block.hash) return this.head
    this.head = {
      hash: block.hash,
      slot: slotAtTime(this.#chain, block.timestamp),
      gasLimit: block.gasLimit,
      baseFee: nextBaseFee(block),
      blobFee,
    }
    return this.head
  }

  account({ hash: blockHash }: Head, address: Hex): Promise<Account> {
    const key = blockHash + address
    const known = this.#accounts.get(key)
    if (known) return known
    const account = this.#node
      .account(address, blockHash)
      .then(({ nonce, balance, code }) => ({ nonce, balance, hasCode: code !== '0x' }))
    this.#accounts.set(key, account)
    account.catch(() => this.#accounts.delete(key))
    return account
  }
}
