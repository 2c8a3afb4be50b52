import { CodedError } from '../../base/coded-error.js'
import { checkValue, decodeValue, encodeValue } from '../bus/value.js'
import type { Store, StoreChange, StoreRange } from '../module/index.js'
import type { CallHost } from './bus.js'

function decode<Value>(bytes: Uint8Array): Value {
  checkValue(bytes)
  return decodeValue(bytes) as Value
}

function encodeChange(change: StoreChange): { key: string; value?: Uint8Array } {
  if ('put' in change && typeof change.put === 'string') return { key: change.put, value: encodeValue(change.value) }
  if ('delete' in change && typeof change.delete === 'string') return { key: change.delete }
  throw new CodedError(
    'REQUEST_INVALID',
    'A store key is a string, and a change is { put: key, value } or { delete: key }.',
  )
}

/** The host keeps bytes. Values are encoded here, so it never has to build one. */
export function createStore(callHost: CallHost): Store {
  const batch = async (changes: readonly StoreChange[]): Promise<void> => {
    const encoded = changes.map(encodeChange)
    await callHost('storeWrite', encoded)
  }
  return {
    async get<Value>(key: string) {
      const bytes = await callHost<Uint8Array | undefined>('storeGet', key)
      return bytes && decode<Value>(bytes)
    },
    put: (key, value) => batch([{ put: key, value }]),
    delete: (key) => batch([{ delete: key }]),
    batch,
    async *entries<Value>({ prefix = '', after }: StoreRange = {}) {
      for (let last = after; ; ) {
        const page = await callHost<[string, Uint8Array][]>('storeList', { prefix, after: last })
        if (page.length === 0) return
        for (const [key, bytes] of page) {
          last = key
          yield [key, decode<Value>(bytes)] as [string, Value]
        }
      }
    },
  }
}
