import type { Place, Placed } from './record-file.js'
import { SortedKeys } from './sorted-keys.js'

/** The live keys of a store, in order, with where each one's value lies. */
export class KeyIndex {
  /** The size of the live records. */
  bytes = 0
  readonly #places = new Map<string, Place>()
  /** Built at the first listing, so a store that never lists never sorts. */
  #sorted: SortedKeys | undefined

  get size(): number {
    return this.#places.size
  }

  get(key: string): Place | undefined {
    return this.#places.get(key)
  }

  entries(): IterableIterator<[string, Place]> {
    return this.#places.entries()
  }

  apply(changes: readonly Placed[]): void {
    for (const [key, place] of changes) {
      const former = this.#places.get(key)
      this.bytes += (place?.length ?? 0) - (former?.length ?? 0)
      if (place) this.#places.set(key, place)
      else this.#places.delete(key)
      if (place && !former) this.#sorted?.add(key)
      if (!place && former) this.#sorted?.delete(key)
    }
  }

  /** In order. The index must not change while they are read. */
  keysFrom(first: string): Iterable<string> {
    this.#sorted ??= new SortedKeys(this.#places.keys())
    return this.#sorted.from(first)
  }
}
