// The logs of one filter along one chain, whichever block is its head.

import type { ExecutionClient } from 'redoubt/ethereum'
import { minBigInt, toQuantity } from 'redoubt/ethereum'
import { CodedError, codeOf, fromHex, type Hex } from 'redoubt/module'
import type { EventLog } from '../evm/executor.js'
import { logsSchema } from '../node-replies.js'
import type { BlockRef, Headers } from './headers.js'

/** Under the limit of common nodes and providers. */
const RANGE_BLOCKS = 1000n
/** Further from a known block than this, all is read anew. */
const WALK_BLOCKS = 64

export type Filter = { readonly address: Hex; readonly topics: readonly (Hex | readonly Hex[] | null)[] }
export type ChainLog = EventLog & { readonly number: bigint; readonly blockHash: Hex }

/** It takes one call at a time. */
export class FollowedLogs {
  readonly #node: ExecutionClient
  readonly #headers: Headers
  readonly #filter: Filter
  #logs: readonly ChainLog[] = []
  /** The latest blocks that `#logs` covers, in order. */
  #covered: BlockRef[] = []

  constructor(node: ExecutionClient, headers: Headers, filter: Filter) {
    this.#node = node
    this.#headers = headers
    this.#filter = filter
  }

  /** In order, up to and including `head`. `first` gives the block to start from, if all must be read. */
  async upTo(head: BlockRef, first: () => Promise<bigint>): Promise<readonly ChainLog[]> {
    const unread: BlockRef[] = []
    let ancestor = head
    const isKnown = (): boolean => this.#covered.some(({ hash }) => hash === ancestor.hash)
    while (
      !isKnown() &&
      unread.length < WALK_BLOCKS &&
      ancestor.number > (this.#covered[0]?.number ?? ancestor.number)
    ) {
      unread.unshift(ancestor)
      ancestor = await this.#headers.of(ancestor.parentHash)
    }
    if (!isKnown()) return this.#readAll(head, await first())
    const added = await Promise.all(unread.map(({ hash }) => this.#read({ blockHash: hash })))
    const isShared = ({ number }: { number: bigint }): boolean => number <= ancestor.number
    this.#logs = [...this.#logs.filter(isShared), ...added.flat()]
    this.#covered = [...this.#covered.filter(isShared), ...unread].slice(-WALK_BLOCKS)
    return this.#logs
  }

  forgetBefore(number: bigint): void {
    this.#logs = this.#logs.filter((log) => log.number >= number)
  }

  async #readAll(head: BlockRef, first: bigint): Promise<readonly ChainLog[]> {
    const check = async (): Promise<void> => {
      if ((await this.#headers.of(head.number)).hash !== head.hash)
        throw new CodedError('NODE_REFUSED', `The node's chain does not have ${head.hash} as block ${head.number}.`)
    }
    await check()
    const ranges: ChainLog[][] = []
    let span = RANGE_BLOCKS
    for (let from = first; from <= head.number; ) {
      try {
        const toBlock = toQuantity(minBigInt(from + span - 1n, head.number))
        ranges.push(await this.#read({ fromBlock: toQuantity(from), toBlock }))
        from += span
      } catch (error) {
        // Nodes also limit how many logs one answer has.
        if (codeOf(error) !== 'NODE_REFUSED' || span === 1n) throw error
        span /= 2n
      }
    }
    await check()
    this.#covered = [head]
    this.#logs = ranges.flat()
    return this.#logs
  }

  async #read(blocks: object): Promise<ChainLog[]> {
    const logs = await this.#node.read(logsSchema, 'eth_getLogs', { ...this.#filter, ...blocks })
    return logs.map(({ address, topics, data, blockNumber, blockHash }) => ({
      address,
      topics,
      data: fromHex(data),
      number: blockNumber,
      blockHash,
    }))
  }
}
