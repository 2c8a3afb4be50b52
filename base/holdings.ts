/** What one source holds: in all, and by holder, oldest first. */
export type Share<Holder> = { total: number; readonly holders: Map<Holder, number> }

/** Who holds how much of something shared, by source, so that it can be taken back from whoever holds the most. */
export class Holdings<Holder> {
  readonly #shares = new Map<string, Share<Holder>>()
  #total = 0

  get total(): number {
    return this.#total
  }

  shareOf(source: string): Share<Holder> | undefined {
    return this.#shares.get(source)
  }

  /** Of equal shares, that of `asking`, and otherwise the oldest. */
  largestShare(asking: string): Share<Holder> | undefined {
    let largest = this.#shares.get(asking)
    for (const share of this.#shares.values()) if (!largest || share.total > largest.total) largest = share
    return largest
  }

  add(source: string, holder: Holder, amount: number): void {
    let share = this.#shares.get(source)
    if (!share) {
      share = { total: 0, holders: new Map() }
      this.#shares.set(source, share)
    }
    share.holders.set(holder, (share.holders.get(holder) ?? 0) + amount)
    share.total += amount
    this.#total += amount
  }

  delete(source: string, holder: Holder): void {
    const share = this.#shares.get(source)
    const amount = share?.holders.get(holder)
    if (!share || amount === undefined) return
    share.holders.delete(holder)
    share.total -= amount
    this.#total -= amount
    if (share.holders.size === 0) this.#shares.delete(source)
  }
}
