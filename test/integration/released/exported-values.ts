import { ENTRY_POINTS } from './releases.js'

/** Constants keep their values, in a form that JSON can hold. A list of names may grow, and so becomes a set. */
function describe(value) {
  if (typeof value === 'function') return 'function'
  if (typeof value === 'bigint') return String(value)
  if (typeof value !== 'object' || value === null) return value
  if (value instanceof Map) return describe(Object.fromEntries(value))
  if (Array.isArray(value)) return Object.fromEntries(value.map((entry) => [entry?.name ?? entry, true]))
  // The inside of a schema, or of any other instance, is its library's business.
  if (Object.getPrototypeOf(value) !== Object.prototype || '~standard' in value) return 'object'
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, describe(member)]))
}

/** By entry point, what it exports at run time. */
export async function readExportedValues(entryPoints = ENTRY_POINTS) {
  const exported = {}
  for (const entryPoint of entryPoints) exported[entryPoint] = describe({ ...(await import(entryPoint)) })
  return exported
}
