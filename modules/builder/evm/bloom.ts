import { keccak } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import type { EventLog } from './executor.js'

const BLOOM_BYTES = 256

/** A block's `logsBloom`. */
export function bloomOf(logs: readonly EventLog[]): Hex {
  const bloom = Buffer.alloc(BLOOM_BYTES)
  for (const item of new Set(logs.flatMap(({ address, topics }) => [address, ...topics]))) {
    const hash = Buffer.from(keccak(fromHex(item)))
    for (const at of [0, 2, 4]) {
      const bit = hash.readUInt16BE(at) & 0x7ff
      const place = BLOOM_BYTES - 1 - (bit >> 3)
      bloom[place] = bloom.readUInt8(place) | (1 << (bit & 7))
    }
  }
  return toHex(bloom)
}
