import { ENTRY_POINTS } from './releases.js'

/** Constants keep their values, in a form that JSON can hold. A list of names may grow, and so becomes a set. */
function describe(value) {
  if (typeof value === 'function') return 'function'
  if (value instanceof Map) return describe(Object.fromEntries(value))
  if (Array.isArray(value)) return Object.fromEntries(value.map((entry) => [entry.name ?? entry, true]))
  if (typeof value !== 'object') return value
  return Object.fromEntries(Object.entries(value).map(([name, member]) => [name, describe(member)]))
}

/** By entry point, what it exports at run time. */
export async function readExportedValues(entryPoints = ENTRY_POINTS) {
  const exported = {}
  for (const entryPoint of entryPoints) exported[entryPoint] = describe({ ...(await import(entryPoint)) })
  return exported
}
