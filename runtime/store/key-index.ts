import type { Place, Placed } from './record-file.js'

/** The live keys of a store, in order, with where each one's value lies. */
export class KeyIndex {
  /** The size of the live records. */
  bytes = 0
  readonly #places = new Map<string, Place>()
  /** Built at the first listing, so a store that never lists never sorts. */
  #sorted: string[] | undefined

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
      if (place && !former) this.#sorted?.splice(firstFrom(this.#sorted, key), 0, key)
      if (!place && former) this.#sorted?.splice(firstFrom(this.#sorted, key), 1)
    }
  }

  keys(prefix: string, after: string | undefined, limit: number): string[] {
    this.#sorted ??= [...this.#places.keys()].sort()
    const start = firstFrom(this.#sorted, after !== undefined && after >= prefix ? `${after}\0` : prefix)
    return this.#sorted.slice(start, start + limit).filter((key) => key.startsWith(prefix))
  }
}

/** The position of the first key that is not before `key`. */
function firstFrom(sorted: readonly string[], key: string): number {
  let low = 0
  for (let high = sorted.length; low < high; ) {
    const middle = (low + high) >>> 1
    if ((sorted[middle] ?? '') < key) low = middle + 1
    else high = middle
  }
  return low
}
