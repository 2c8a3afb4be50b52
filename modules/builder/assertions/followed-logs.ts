// The logs of one filter along one chain, whichever block is its head.

import type { NodeClient } from 'redoubt/ethereum'
import { least, toQuantity } from 'redoubt/ethereum'
import { CodedError, fromHex, type Hex } from 'redoubt/module'
import type { EventLog } from '../evm/executor.js'
import type { BlockRef, Headers } from './headers.js'

/** Under the limit of common nodes and providers. */
const RANGE_BLOCKS = 1000n
/** Further from a known block than this, all is read anew. */
const WALK_BLOCKS = 64

export type Filter = { readonly address: Hex; readonly topics: readonly (Hex | readonly Hex[] | null)[] }
export type ChainLog = EventLog & { readonly number: bigint; readonly blockHash: Hex }

type RpcLog = Pick<EventLog, 'address' | 'topics'> & Record<'data' | 'blockNumber' | 'blockHash', Hex>

/** It takes one call at a time. */
export class FollowedLogs {
  readonly #node: NodeClient
  readonly #headers: Headers
  readonly #filter: Filter
  #logs: readonly ChainLog[] = []
  /** The latest blocks that `#logs` covers, in order. */
  #links: BlockRef[] = []

  constructor(node: NodeClient, headers: Headers, filter: Filter) {
    this.#node = node
    this.#headers = headers
    this.#filter = filter
  }

  /** In order, up to and including `head`. `first` gives the block to start from, if all must be read. */
  async upTo(head: BlockRef, first: () => Promise<bigint>): Promise<readonly ChainLog[]> {
    const unread: BlockRef[] = []
    let joint = head
    const isKnown = (): boolean => this.#links.some(({ hash }) => hash === joint.hash)
    while (!isKnown() && unread.length < WALK_BLOCKS && joint.number > (this.#links[0]?.number ?? joint.number)) {
      unread.unshift(joint)
      joint = await this.#headers.of(joint.parentHash)
    }
    if (!isKnown()) return this.#readAll(head, await first())
    const added = await Promise.all(unread.map(({ hash }) => this.#read({ blockHash: hash })))
    const isShared = ({ number }: { number: bigint }): boolean => number <= joint.number
    this.#logs = [...this.#logs.filter(isShared), ...added.flat()]
    this.#links = [...this.#links.filter(isShared), ...unread].slice(-WALK_BLOCKS)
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
    for (let [from, span] = [first, RANGE_BLOCKS]; from <= head.number; ) {
      try {
        const toBlock = toQuantity(least(from + span - 1n, head.number))
        ranges.push(await this.#read({ fromBlock: toQuantity(from), toBlock }))
        from += span
      } catch (error) {
        // Nodes also limit how many logs one answer has.
        if (Object(error).code !== 'NODE_REFUSED' || span === 1n) throw error
        span /= 2n
      }
    }
    await check()
    this.#links = [head]
    this.#logs = ranges.flat()
    return this.#logs
  }

  async #read(blocks: object): Promise<ChainLog[]> {
    const logs = await this.#node.call<RpcLog[]>('eth_getLogs', { ...this.#filter, ...blocks })
    return logs.map(({ address, topics, data, blockNumber, blockHash }) => ({
      address: address.toLowerCase() as Hex,
      topics,
      data: fromHex(data),
      number: BigInt(blockNumber),
      blockHash,
    }))
  }
}
