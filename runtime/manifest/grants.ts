import { canonicalJson, type Json } from '../../attestation/canonical-json.js'
import type { Grants } from '../../attestation/module-events.js'
import { findReferences } from './references.js'
import type { ModuleEntry } from './schema.js'

const DEFAULT_MEMORY_BYTES = 256 * 2 ** 20

/** A list as a set in a fixed order, so that order and repetition do not reach the measurement. */
export function sortedSet<Item extends Json>(items: readonly Item[]): Item[] {
  const byText = new Map(items.map((item) => [canonicalJson(item), item]))
  return [...byText].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, item]) => item)
}

/** All that a module may do: what its entry says, what follows from a built-in's settings, and what those refer to. */
export function effectiveGrants(entry: ModuleEntry, implied: Partial<Grants>): Grants {
  const connect = sortedSet([...entry.connect, ...(implied.connect ?? [])])
  const references = [
    ...findReferences(entry.config).map(({ reference }) => reference),
    ...connect.filter((target) => typeof target !== 'string'),
  ]
  const listeners = Object.entries({ ...implied.listen, ...entry.listen }).sort(([a], [b]) => (a < b ? -1 : 1))
  return {
    calls: sortedSet([...entry.calls, ...(implied.calls ?? [])]),
    connect,
    listen: Object.fromEntries(listeners.map(([name, grant]) => [name, { ...grant, hosts: sortedSet(grant.hosts) }])),
    secrets: sortedSet([
      ...entry.secrets,
      ...(implied.secrets ?? []),
      ...references.flatMap((reference) => ('secret' in reference ? reference.secret : [])),
    ]),
    parameters: sortedSet(references.flatMap((reference) => ('parameter' in reference ? reference.parameter : []))),
    store: entry.store ?? implied.store ?? false,
    logs: entry.logs ?? implied.logs ?? true,
    flashtestation: entry.flashtestation ?? implied.flashtestation ?? false,
    memory: entry.memory ?? implied.memory ?? DEFAULT_MEMORY_BYTES,
  }
}

/** `signer.sign` gives `['signer', 'sign']`. */
export function splitName(qualified: string): [module: string, name: string] {
  const [module = '', ...rest] = qualified.split('.')
  return [module, rest.join('.')]
}

/** The modules that these grants call. */
export function dependenciesOf({ calls }: Pick<Grants, 'calls'>): string[] {
  return sortedSet(calls.map((call) => splitName(call)[0]))
}
