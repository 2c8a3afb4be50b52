import type { Json, JsonObject } from '../../base/canonical-json.js'

const PRIVATE_KEYS = ['rpc_url', 'beacon_url']
const PRIVATE_TABLES = ['headers', 'get_params']

/**
 * Anyone can read an enclave's settings. So whatever in the PBS module's may hold an API key becomes a secret, named
 * after its place, such as `relays-1-headers-2`. `values` has them by `pbs.<name>`.
 */
export function concealPrivateSettings(pbs: JsonObject): { settings: JsonObject; values: Record<string, string> } {
  const values: Record<string, string> = {}
  const visit = (value: Json, place: readonly string[], isPrivate: boolean): Json => {
    if (typeof value === 'string' && isPrivate && value !== '') {
      const secret = place.join('-')
      values[`pbs.${secret}`] = value
      return { secret }
    }
    if (typeof value !== 'object' || value === null) return value
    if (Array.isArray(value)) return value.map((item, at) => visit(item, [...place, String(at + 1)], false))
    const isTable = PRIVATE_TABLES.includes(place.at(-1) ?? '')
    // Sorted, so that the order of a table's keys does not reach the measurement.
    const entries = Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1))
    return Object.fromEntries(
      entries.map(([key, item], at) => [
        key,
        visit(item, [...place, isTable ? String(at + 1) : key], isTable || PRIVATE_KEYS.includes(key)),
      ]),
    )
  }
  return { settings: visit(pbs, [], false) as JsonObject, values }
}
