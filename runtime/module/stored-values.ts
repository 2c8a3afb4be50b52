// Values in a module's store, each with the number of its format.

import { CodedError } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import type { Store } from './capabilities.js'

export type StoredValues = {
  wrap(value: object): object
  check<Value>(key: string, value: unknown): Value
  read<Value>(store: Store, key: string): Promise<Value | undefined>
  /** Gives each key without the prefix. */
  list<Value>(store: Store, prefix: string): AsyncIterable<[string, Value]>
}

/**
 * Writes `format` into each stored value, and refuses to read a value of any other. `owner` is named in that error.
 *
 * @example
 * const notes = storedValues('notebook', 1)
 * await store.put('note/1', notes.wrap({ text: 'hello' }))
 * const note = await notes.read<{ text: string }>(store, 'note/1')
 */
export function storedValues(owner: string, format: number): StoredValues {
  const check = <Value>(key: string, value: unknown): Value => {
    const found = fieldOf(value, 'format')
    if (found === format) return value as Value
    throw new CodedError(
      'STORE_FORMAT',
      `The ${owner}'s stored "${key}" has format ${found}; this release reads ${format}. Use a newer one.`,
    )
  }
  return {
    wrap: (value) => ({ format, ...value }),
    check,
    async read<Value>(store: Store, key: string) {
      const value = await store.get(key)
      return value === undefined ? undefined : check<Value>(key, value)
    },
    async *list<Value>(store: Store, prefix: string) {
      for await (const [key, value] of store.entries({ prefix }))
        yield [key.slice(prefix.length), check<Value>(key, value)] as [string, Value]
    },
  }
}
