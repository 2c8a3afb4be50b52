import { hash } from 'node:crypto'
import { CodedError, type Store } from 'redoubt/module'

/** The format of every value in the signer's store. docs/signer.md lists them. */
export const FORMAT = 1

export type Stored<Value> = Value & { readonly format: typeof FORMAT }

function checked<Value>(key: string, value: Stored<Value>): Value {
  if (value.format === FORMAT) return value
  throw new CodedError(
    'STORE_FORMAT',
    `The signer's stored "${key}" has format ${value.format}; this release reads ${FORMAT}. Use a newer one.`,
  )
}

export async function readStored<Value>(store: Store, key: string): Promise<Value | undefined> {
  const value = await store.get<Stored<Value>>(key)
  return value && checked<Value>(key, value)
}

/** Gives each key without the prefix. */
export async function* listStored<Value>(store: Store, prefix: string): AsyncIterable<[string, Value]> {
  for await (const [key, value] of store.entries<Stored<Value>>({ prefix })) {
    yield [key.slice(prefix.length), checked<Value>(key, value)]
  }
}

/** Stands for a text of any length in a store key, or for a secret. */
export function digestOf(text: string): string {
  return hash('sha256', text)
}

/** Says what an operator can do about a full store. */
export function explainFull(error: unknown): unknown {
  if (Object(error).code !== 'STORE_FULL') return error
  const cause = (error as Error).message.replace(/ Delete entries first\.$/, '')
  return new CodedError('STORE_FULL', `${cause} Nothing was signed. Lower record_entries, or raise store.quota.`)
}
