// For hooks, which get a module's settings as they were written.

import type { Json, JsonObject } from '../../base/canonical-json.js'
import { isRecord } from '../../base/fields.js'

export type ReadText = (path: string) => Promise<string>
export type Change = (value: Json) => Promise<Json>

/** A setting as a table. Anything else gives an empty one, and is left for the schema to report. */
export function tableIn(value: Json | undefined): JsonObject {
  return isRecord(value) ? (value as JsonObject) : {}
}

/** What does not have the expected shape is left for the schema to report. */
export async function changeKeys(table: Json, changes: Readonly<Record<string, Change>>): Promise<Json> {
  if (typeof table !== 'object' || table === null || Array.isArray(table)) return table
  const changed: Record<string, Json> = { ...(table as JsonObject) }
  for (const [key, apply] of Object.entries(changes)) {
    if (changed[key] !== undefined) changed[key] = await apply(changed[key])
  }
  return changed
}

export function changeEach(apply: Change): Change {
  return async (list) => (Array.isArray(list) ? Promise.all(list.map(apply)) : list)
}

export function pemFrom(readText: ReadText): Change {
  return async (path) =>
    typeof path === 'string' && !path.includes('-----BEGIN') ? (await readText(path)).trim() : path
}
