import { setTimeout as sleep } from 'node:timers/promises'
import { type Log, type Store, type StoreChange, storedValues } from 'redoubt/module'

const stored = storedValues('PBS module', 1)
/** Writes wait this long, which keeps the disk away from the block that follows a bid. */
const DELAY_MS = 250
const CHANGES_A_WRITE = 32

/** The module's store, written behind: no request waits for the disk, or fails with it. */
export class WriteBehindStore {
  readonly #store: Store | undefined
  readonly #log: Log
  readonly #pending = new Map<string, unknown>()
  #flushing: Promise<void> | undefined

  /** Without a store, nothing is kept. */
  constructor(store: Store | undefined, log: Log) {
    this.#store = store
    this.#log = log
  }

  /** Gives each key without the prefix. */
  async *read<Value>(prefix: string): AsyncIterable<[string, Value]> {
    if (!this.#store) return
    for await (const [key, { value }] of stored.list<{ value: Value }>(this.#store, prefix)) yield [key, value]
  }

  /** `undefined` deletes. The value is read when it is written, so later changes to it may go along. */
  write(key: string, value: unknown): void {
    if (!this.#store) return
    this.#pending.set(key, value)
    this.#flushing ??= this.#flush(this.#store)
  }

  async settled(): Promise<void> {
    await this.#flushing
  }

  async #flush(store: Store): Promise<void> {
    await sleep(DELAY_MS)
    while (this.#pending.size > 0) {
      const changes: StoreChange[] = []
      for (const [key, value] of this.#pending) {
        this.#pending.delete(key)
        const change = value === undefined ? { delete: key } : { put: key, value: stored.wrap({ value }) }
        if (changes.push(change) === CHANGES_A_WRITE) break
      }
      await store.batch(changes).catch((error) => this.#log.error('The record could not be stored', { error }))
    }
    this.#flushing = undefined
  }
}
