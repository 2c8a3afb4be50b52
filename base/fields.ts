/** Whether `value` is an object with named fields, and not a list. */
export function isRecord(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null && !Array.isArray(value)
}

/**
 * One field of a value of unknown shape, or undefined if it has none. For more than a field or two, use a schema.
 *
 * @example
 * if (fieldOf(stored, 'format') !== 1) throw new Error('unknown format')
 */
export function fieldOf(value: unknown, name: string): unknown {
  return isRecord(value) ? value[name] : undefined
}
