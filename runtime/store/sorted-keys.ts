/** A run is split when it has twice this many keys. */
const RUN_KEYS = 256

/** Keys in order. They are kept in short runs, so that adding or deleting one shifts few others. */
export class SortedKeys {
  readonly #runs: string[][] = []

  constructor(keys: Iterable<string>) {
    const all = [...keys].sort()
    for (let at = 0; at < all.length; at += RUN_KEYS) this.#runs.push(all.slice(at, at + RUN_KEYS))
  }

  /** For a key that is not here. */
  add(key: string): void {
    const { run, runAt, at } = this.#find(key)
    run.splice(at, 0, key)
    if (this.#runs.length === 0) this.#runs.push(run)
    if (run.length === 2 * RUN_KEYS) this.#runs.splice(runAt + 1, 0, run.splice(RUN_KEYS))
  }

  /** For a key that is here. */
  delete(key: string): void {
    const { run, runAt, at } = this.#find(key)
    run.splice(at, 1)
    if (run.length === 0) this.#runs.splice(runAt, 1)
  }

  /** The keys that are not before `first`. */
  *from(first: string): Generator<string> {
    const { run, runAt, at } = this.#find(first)
    yield* run.slice(at)
    for (let next = runAt + 1; next < this.#runs.length; next++) yield* this.#runs[next] ?? []
  }

  /** Where `key` is, or belongs. */
  #find(key: string): { run: string[]; runAt: number; at: number } {
    const runs = this.#runs
    const runAt = countBefore(key, runs.length - 1, (at) => runs[at]?.at(-1))
    const run = runs[runAt] ?? []
    return { run, runAt, at: countBefore(key, run.length, (at) => run[at]) }
  }
}

/** How many of `length` sorted keys are before `key`. */
function countBefore(key: string, length: number, keyAt: (at: number) => string | undefined): number {
  let low = 0
  for (let high = length; low < high; ) {
    const middle = (low + high) >>> 1
    if ((keyAt(middle) ?? '') < key) low = middle + 1
    else high = middle
  }
  return low
}
