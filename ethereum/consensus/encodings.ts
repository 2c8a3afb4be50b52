// JSON and SSZ, as the Builder API and the Beacon API carry them.
import type { Type } from '@chainsafe/ssz'

/** The two ways in which the Builder API and the Beacon API carry a message. */
export type ApiEncoding = 'json' | 'ssz'

const MEDIA_TYPES = { json: 'application/json', ssz: 'application/octet-stream' } as const

/** A missing Content-Type means JSON. Undefined for any other than the two. */
function ofContentType(contentType: string | undefined): ApiEncoding | undefined {
  const type = contentType?.split(';', 1)[0]?.trim().toLowerCase() || MEDIA_TYPES.json
  return type === MEDIA_TYPES.ssz ? 'ssz' : type === MEDIA_TYPES.json ? 'json' : undefined
}

/** What an Accept header prefers, by RFC 9110, 12.5.1. A wildcard prefers JSON, and of equals the first named wins. */
function accepted(accept: string | undefined): ApiEncoding | undefined {
  if (!accept?.trim()) return 'json'
  const ranges = accept.split(',').map((range) => ({
    type: range.split(';', 1)[0]?.trim().toLowerCase(),
    quality: Number(/;\s*q=([\d.]+)/i.exec(range)?.[1] ?? 1),
  }))
  const [best] = (['json', 'ssz'] as const)
    .map((encoding) => {
      const places = [MEDIA_TYPES[encoding], 'application/*', '*/*'].map((name) =>
        ranges.findIndex(({ type }) => type === name),
      )
      const place = places.find((at) => at !== -1) ?? -1
      return { encoding, place, quality: ranges[place]?.quality ?? 0 }
    })
    .filter(({ quality }) => quality > 0)
    .sort((a, b) => b.quality - a.quality || a.place - b.place)
  return best?.encoding
}

/** Through SSZ, so that a number or a list beyond its type cannot be read one way and hashed another. */
function fromJson<Value>(type: Type<Value>, json: unknown): Value {
  return type.deserialize(type.serialize(type.fromJson(json)))
}

/** With `version`, JSON is wrapped as replies are. */
function encode<Value>(type: Type<Value>, value: Value, encoding: ApiEncoding, version?: string): Uint8Array {
  if (encoding === 'ssz') return type.serialize(value)
  const data = type.toJson(value)
  return Buffer.from(JSON.stringify(version === undefined ? data : { version, data }))
}

/**
 * Chooses between JSON and SSZ by a request's headers, and reads and writes a message of an SSZ type in either.
 *
 * @example
 * const [{ signedBid, name }] = builderForksAt(chainSchema.parse('mainnet'), 13_200_000)
 * const encoding = apiEncoding.accepted('application/octet-stream') ?? 'json'
 * const body = apiEncoding.encode(signedBid, signedBid.defaultValue(), encoding, name)
 */
export const apiEncoding = { mediaTypes: MEDIA_TYPES, ofContentType, accepted, fromJson, encode }

/** JSON.stringify for plain data, which writes a bigint as a bare number. */
export function stringifyWithBigInts(value: unknown): string {
  if (typeof value === 'bigint') return String(value)
  if (Array.isArray(value)) return `[${value.map(stringifyWithBigInts).join()}]`
  if (typeof value !== 'object' || value === null) return JSON.stringify(value)
  const members = Object.entries(value).filter(([, member]) => member !== undefined)
  return `{${members.map(([key, member]) => `${JSON.stringify(key)}:${stringifyWithBigInts(member)}`).join()}}`
}
