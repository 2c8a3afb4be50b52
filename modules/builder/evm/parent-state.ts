import type { Hex } from 'redoubt/module'
import { type Account, ADDRESS_LENGTH, type Key, NO_CODE, type Parent, type Value } from './state.js'

/** The values of some keys, in their order. */
export type ReadState = (keys: readonly Key[]) => Promise<readonly Value[]>

/** One block's state. Each key is read once, and those that are wanted at the same time are read together. */
export class ParentState implements Parent {
  readonly #read: ReadState
  readonly #values = new Map<Key, Value>()
  readonly #loading = new Map<Key, Promise<Value>>()
  #batch: { readonly keys: Key[]; readonly values: Promise<readonly Value[]> } | undefined

  constructor(read: ReadState) {
    this.#read = read
  }

  get size(): number {
    return this.#values.size
  }

  peek(key: Key): Value | undefined {
    return this.#values.get(key) ?? (key.length > ADDRESS_LENGTH && this.#isUnused(key) ? 0n : undefined)
  }

  load(key: Key): Promise<Value> {
    const known = this.peek(key) ?? this.#loading.get(key)
    if (known !== undefined) return Promise.resolve(known)
    this.#batch ??= this.#openBatch()
    const at = this.#batch.keys.push(key) - 1
    const loading = this.#batch.values
      .then((values) => this.#values.set(key, values[at] as Value).get(key) as Value)
      .finally(() => this.#loading.delete(key))
    this.#loading.set(key, loading)
    return loading
  }

  #openBatch(): { keys: Key[]; values: Promise<readonly Value[]> } {
    const keys: Key[] = []
    const values = new Promise(setImmediate).then(() => {
      this.#batch = undefined
      return this.#read(keys)
    })
    return { keys, values }
  }

  /** An account that has never had code or sent anything has no storage, as with a contract that is being created. */
  #isUnused(slot: Key): boolean {
    const account = this.#values.get(slot.slice(0, ADDRESS_LENGTH) as Hex) as Account | undefined
    return account?.nonce === 0n && account.code === NO_CODE
  }
}
