import { LRUCache } from 'lru-cache'
import type { ExecutionClient } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex } from 'redoubt/module'
import { ADDRESS_LENGTH, hashedCode, type Key, type Value } from '../evm/state.js'
import { quantitySchema, rawHex } from '../node-replies.js'

const CODE_BYTES = 128 * 2 ** 20
/** A delegation is this long, and can change. Other code never does. */
const DELEGATION_BYTES = 23

export type RawValue = bigint | { readonly nonce: bigint; readonly balance: bigint; readonly code: Uint8Array }

export const fromRaw = (value: RawValue): Value =>
  typeof value === 'bigint' ? value : { ...value, code: hashedCode(value.code) }

/** Reads state by block hash, so that a reorganisation can never mix two chains' values. */
export class NodeState {
  readonly #node: ExecutionClient
  readonly #code = new LRUCache<Hex, Uint8Array>({ maxSize: CODE_BYTES, sizeCalculation: ({ length }) => length })
  #head: Hex | undefined

  constructor(node: ExecutionClient) {
    this.#node = node
  }

  /** Contracts' code is kept for as long as each head is the child of the last. */
  follow({ hash, parentHash }: { hash: Hex; parentHash: Hex }): void {
    if (this.#head !== hash && this.#head !== parentHash) this.#code.clear()
    this.#head = hash
  }

  read(blockHash: Hex, keys: readonly Key[]): Promise<RawValue[]> {
    const numberAt = (method: string, ...params: unknown[]): Promise<bigint> =>
      this.#node.read(quantitySchema, method, ...params, { blockHash })
    const codeAt = async (address: Hex): Promise<Uint8Array> => {
      const known = blockHash === this.#head ? this.#code.get(address) : undefined
      const code =
        known ?? new Uint8Array(fromHex(await this.#node.read(rawHex, 'eth_getCode', address, { blockHash })))
      if (blockHash === this.#head && code.length > DELEGATION_BYTES) this.#code.set(address, code)
      return code
    }
    const readOne = async (key: Key): Promise<RawValue> => {
      if (key.length > ADDRESS_LENGTH)
        return numberAt('eth_getStorageAt', key.slice(0, ADDRESS_LENGTH), `0x${key.slice(ADDRESS_LENGTH)}`)
      const [nonce, balance, code] = await Promise.all([
        numberAt('eth_getTransactionCount', key),
        numberAt('eth_getBalance', key),
        codeAt(key),
      ])
      return { nonce, balance, code }
    }
    return Promise.all(keys.map(readOne))
  }
}
