import { LRUCache } from 'lru-cache'
import { CodedError, type Hex } from 'redoubt/module'
import type { Block, ChainView } from '../chain-view.js'

const KEPT = 250_000

export type BlockRef = Pick<Block, 'hash' | 'parentHash' | 'number' | 'timestamp'>

/** Blocks' places and times. Those asked for by hash are remembered. */
export class Headers {
  readonly #view: Pick<ChainView, 'block'>
  readonly #known = new LRUCache<Hex, Promise<BlockRef>>({ maxSize: KEPT, sizeCalculation: () => 1 })

  constructor(view: Pick<ChainView, 'block'>) {
    this.#view = view
  }

  of(name: Hex | bigint): Promise<BlockRef> {
    if (typeof name === 'bigint') return this.#read(name)
    const link = this.#known.get(name) ?? this.#read(name)
    this.#known.set(name, link)
    link.catch(() => this.#known.delete(name))
    return link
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
    const block = await this.#view.block(name)
    if (!block) throw new CodedError('NODE_REFUSED', `The node does not have the block ${name}.`)
    const { hash, parentHash, number, timestamp } = block
    return { hash, parentHash, number, timestamp }
  }
}
