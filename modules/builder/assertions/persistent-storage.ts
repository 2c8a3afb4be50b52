// Assertions' persistent storage. What a block wrote counts while that block is on the chain.

import { minBigInt } from 'redoubt/ethereum'
import type { Hex, Store } from 'redoubt/module'
import { storedValues } from 'redoubt/module'
import type { Key } from '../evm/state.js'
import type { BlockRef, Headers } from './headers.js'

/** No reorganisation is expected below this depth, so there a block's writes join the settled ones. */
const SETTLED_BLOCKS = 64n
const PREFIXES = { settled: 'kept/', block: 'kept-in/' } as const

const stored = storedValues('builder', 1)

export type PersistentWrites = readonly (readonly [Key, bigint])[]
type Written = { readonly number: bigint; readonly writes: PersistentWrites }

export class PersistentStorage {
  readonly #store: Store
  readonly #headers: Headers
  readonly #settled = new Map<Key, bigint>()
  readonly #byBlock = new Map<Hex, Written>()

  constructor(store: Store, headers: Headers) {
    this.#store = store
    this.#headers = headers
  }

  async load(): Promise<void> {
    for await (const [key, { value }] of stored.list<{ value: bigint }>(this.#store, PREFIXES.settled))
      this.#settled.set(key as Key, BigInt(value))
    for await (const [hash, { number, writes }] of stored.list<Written>(this.#store, PREFIXES.block))
      this.#byBlock.set(hash as Hex, {
        number: BigInt(number),
        writes: writes.map(([key, value]) => [key, BigInt(value)]),
      })
  }

  /** Before the block is bid. */
  async note(blockHash: Hex, written: Written): Promise<void> {
    if (written.writes.length === 0) return
    await this.#store.put(PREFIXES.block + blockHash, stored.wrap(written))
    this.#byBlock.set(blockHash, written)
  }

  async after(head: BlockRef): Promise<Map<Key, bigint>> {
    const past = [...this.#byBlock].filter(([, { number }]) => number <= head.number)
    const ancestors = new Map<bigint, Hex>([[head.number, head.hash]])
    const recent = new Map<Key, bigint>()
    const oldest = past.reduce((low, [, { number }]) => minBigInt(low, number), head.number)
    for (let link = head; link.number > oldest && head.number - link.number < SETTLED_BLOCKS; ) {
      ancestors.set(link.number - 1n, link.parentHash)
      link = await this.#headers.of(link.parentHash)
    }
    for (const [hash, { number, writes }] of past.sort(([, a], [, b]) => Number(a.number - b.number))) {
      const landed = hash === (ancestors.get(number) ?? (await this.#headers.of(number)).hash) ? writes : []
      if (head.number - number >= SETTLED_BLOCKS) await this.#settle(hash, landed)
      else for (const [key, value] of landed) recent.set(key, value)
    }
    return new Map([...this.#settled, ...recent])
  }

  /** Doing it twice does no harm, so a crash may come at any point. */
  async #settle(blockHash: Hex, writes: PersistentWrites): Promise<void> {
    for (const [key, value] of writes) {
      await this.#store.put(PREFIXES.settled + key, stored.wrap({ value }))
      this.#settled.set(key, value)
    }
    await this.#store.delete(PREFIXES.block + blockHash)
    this.#byBlock.delete(blockHash)
  }
}
