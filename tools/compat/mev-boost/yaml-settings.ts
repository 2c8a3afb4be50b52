import type { JsonObject } from '../../../base/canonical-json.js'

/** In these, mev-boost reads 0 as "not set". */
const ZERO_IS_UNSET = [
  'timeout_get_header_ms',
  'late_in_slot_time_ms',
  'target_first_request_ms',
  'frequency_get_header_ms',
]

/** mev-boost takes a relay without a scheme to be plain HTTP. */
export function withScheme(url: string): string {
  return url.includes('://') ? url.trim() : `http://${url.trim()}`
}

/** mev-boost's YAML has the PBS module's keys. This settles the ways in which it reads them differently. */
export function fromYaml(table: Record<string, unknown>): JsonObject {
  const convert = (key: string, value: unknown): unknown => {
    if ((key === 'relays' || key === 'mux') && Array.isArray(value))
      return value.map((entry) => (entry?.constructor === Object ? fromYaml(entry) : entry))
    if (key === 'url' && typeof value === 'string') return withScheme(value)
    if (key === 'id' && typeof value === 'number') return String(value)
    return ZERO_IS_UNSET.includes(key) && typeof value === 'number' ? Math.min(value, Number.MAX_SAFE_INTEGER) : value
  }
  const entries = Object.entries(table).filter(([key, value]) => value !== 0 || !ZERO_IS_UNSET.includes(key))
  return Object.fromEntries(entries.map(([key, value]) => [key, convert(key, value)])) as JsonObject
}
