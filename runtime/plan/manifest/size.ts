import { fieldOf, isRecord } from '../../../base/fields.js'
import type { Path, Problem } from '../../../base/schema-problems.js'
import { BUS_LIMITS } from '../../bus/limits.js'
import { TOML_LIMITS } from './toml-outline.js'

export const MAX_OWN_VALUES = 50_000

/** Comes before the schemas, since each wrong value costs them about a kilobyte. */
export function findExcess(manifest: unknown): Problem | undefined {
  if (hasMoreValues(manifest, MAX_OWN_VALUES, isFreeForm)) {
    return { path: [], message: `has more than the limit of ${MAX_OWN_VALUES} values outside config and policy` }
  }
  const modules = fieldOf(manifest, 'modules')
  // Settings reach their module as one value on the bus.
  const [name] =
    Object.entries(isRecord(modules) ? modules : {}).find(([, entry]) =>
      hasMoreValues(fieldOf(entry, 'config'), BUS_LIMITS.items, () => false),
    ) ?? []
  if (name === undefined) return undefined
  return { path: ['modules', name, 'config'], message: `has more than the limit of ${BUS_LIMITS.items} values` }
}

/** What these hold is not the manifest schema's to check. */
function isFreeForm(path: Path): boolean {
  if (path.at(-1) === 'config') return path.length === 3 && path[0] === 'modules'
  return path.at(-1) === 'policy' && (path[0] === 'fleet' || path.at(-2) === 'clients')
}

export function hasMoreValues(root: unknown, limit: number, isSkipped: (path: Path) => boolean): boolean {
  let count = 0
  const passesLimit = (value: unknown, path: Path): boolean => {
    if (++count > limit) return true
    // Whatever nests this deeply is refused for that.
    if (typeof value !== 'object' || value === null || path.length > TOML_LIMITS.nesting || isSkipped(path))
      return false
    for (const [key, member] of Array.isArray(value) ? value.entries() : Object.entries(value)) {
      if (passesLimit(member, [...path, key])) return true
    }
    return false
  }
  return passesLimit(root, [])
}
