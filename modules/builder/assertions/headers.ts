import { LRUCache } from 'lru-cache'
import type { ExecutionBlock, ExecutionClient } from 'redoubt/ethereum'
import { CodedError, type Hex } from 'redoubt/module'

const CACHED_HEADERS = 250_000

export type BlockRef = Pick<ExecutionBlock, 'hash' | 'parentHash' | 'number' | 'timestamp'>

/** Blocks' places and times. Those asked for by hash are remembered. */
export class Headers {
  readonly #node: Pick<ExecutionClient, 'block'>
  readonly #known = new LRUCache<Hex, Promise<BlockRef>>({ maxSize: CACHED_HEADERS, sizeCalculation: () => 1 })

  constructor(node: Pick<ExecutionClient, 'block'>) {
    this.#node = node
  }

  of(name: Hex | bigint): Promise<BlockRef> {
    if (typeof name === 'bigint') return this.#read(name)
    const header = this.#known.get(name) ?? this.#read(name)
    this.#known.set(name, header)
    header.catch(() => this.#known.delete(name))
    return header
  }

  /** The number of the first block at or after `time`, or of the one after `head`. */
  async firstFrom(time: bigint, head: BlockRef): Promise<bigint> {
    // No two blocks share a second.
    let low = head.number - (head.timestamp - time)
    let high = head.number + 1n
    if (low < 0n) low = 0n
    while (low < high) {
      const middle = (low + high) / 2n
      if ((await this.of(middle)).timestamp < time) low = middle + 1n
      else high = middle
    }
    return high
  }

  async #read(name: Hex | bigint): Promise<BlockRef> {
    const block = await this.#node.block(name)
    if (!block) throw new CodedError('NODE_REFUSED', `The node does not have the block ${name}.`)
    const { hash, parentHash, number, timestamp } = block
    return { hash, parentHash, number, timestamp }
  }
}
