/** Items waiting by source. Sources take turns, so a long line delays another source by one item at most. */
export class FairQueue<Item> {
  /** A Map keeps insertion order, which is the order of turns. No line is empty. */
  readonly #lines = new Map<string, Item[]>()
  #size = 0

  get size(): number {
    return this.#size
  }

  sizeOf(source: string): number {
    return this.#lines.get(source)?.length ?? 0
  }

  add(source: string, item: Item): void {
    const line = this.#lines.get(source)
    if (line) line.push(item)
    else this.#lines.set(source, [item])
    this.#size++
  }

  remove(source: string, item: Item): void {
    const line = this.#lines.get(source) ?? []
    const index = line.indexOf(item)
    if (index === -1) return
    line.splice(index, 1)
    if (line.length === 0) this.#lines.delete(source)
    this.#size--
  }

  /** The first item of the source whose turn it is. That source then goes to the back. */
  next(): Item | undefined {
    for (const [source, line] of this.#lines) {
      this.#lines.delete(source)
      if (line.length > 1) this.#lines.set(source, line)
      this.#size--
      return line.shift()
    }
    return undefined
  }

  /** The last item of the longest line, if that line has more than `length` items. */
  lastBeyond(length: number): Item | undefined {
    let longest: Item[] = []
    for (const line of this.#lines.values()) if (line.length > longest.length) longest = line
    return longest.length > length ? longest.at(-1) : undefined
  }
}
