import { CodedError } from './coded-error.js'

export type Json = null | boolean | number | string | readonly Json[] | JsonObject
export type JsonObject = { readonly [key: string]: Json }

/** RFC 8785: keys sorted by UTF-16 code unit, no white space. Equal values give equal bytes. */
export function canonicalJson(value: Json): string {
  if (Array.isArray(value)) return `[${value.map(canonicalJson).join(',')}]`
  if (typeof value === 'number' && !Number.isFinite(value)) {
    // JSON.stringify would write null, and two different values would be measured alike.
    throw new CodedError('JSON_NUMBER', `${value} cannot be written as JSON. Use a finite number or a string.`)
  }
  if (value === null || typeof value !== 'object') return JSON.stringify(value)
  const members = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))
  return `{${members.map(([key, member]) => `${JSON.stringify(key)}:${canonicalJson(member)}`).join(',')}}`
}

/** A list as a set in a fixed order, so that order and repetition do not reach the measurement. */
export function sortedSet<Item extends Json>(items: readonly Item[]): Item[] {
  const byText = new Map(items.map((item) => [canonicalJson(item), item]))
  return [...byText].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, item]) => item)
}
