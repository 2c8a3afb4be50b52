import type { Hex } from 'redoubt/module'

const MAX_KEYS = 200_000

/** A JSON list of BLS public keys, with or without `0x`. */
export function parseKeyList(list: unknown): Hex[] {
  if (!Array.isArray(list)) throw new Error('it is not a JSON list of public keys')
  checkKeyCount(list.length)
  return list.map((key, at): Hex => {
    const digits = typeof key === 'string' && /^(?:0x)?([0-9a-f]{96})$/i.exec(key.trim())?.[1]
    if (!digits) throw new Error(`entry ${at + 1} is not 48 bytes in hex`)
    return `0x${digits.toLowerCase()}`
  })
}

export function checkKeyCount(count: number | bigint): void {
  if (count > MAX_KEYS) throw new Error(`it has ${count} keys, which is over the limit of ${MAX_KEYS}`)
}
