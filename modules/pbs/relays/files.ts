import type { Json, JsonObject } from 'redoubt/module'

type ReadText = (path: string) => Promise<string>

/** Puts the content of each relay's `ca`, `policy` and `trust_root` in the place of its path. This runs in the host. */
export async function inlineRelayFiles(settings: JsonObject, readText: ReadText): Promise<JsonObject> {
  const pem = async (path: Json): Promise<Json> =>
    typeof path === 'string' && !path.includes('-----BEGIN') ? (await readText(path)).trim() : path
  const policy = async (path: Json): Promise<Json> => (typeof path === 'string' ? readJson(path, readText) : path)
  const attestation = (table: Json): Promise<Json> => change(table, { policy, trust_root: pem })
  const relays = each((relay) => change(relay, { ca: pem, attestation }))
  return (await change(settings, { relays, mux: each((mux) => change(mux, { relays })) })) as JsonObject
}

type Change = (value: Json) => Promise<Json>

/** What does not have the expected shape is left for the schema to report. */
async function change(table: Json, changes: Readonly<Record<string, Change>>): Promise<Json> {
  if (typeof table !== 'object' || table === null || Array.isArray(table)) return table
  const changed: Record<string, Json> = { ...(table as JsonObject) }
  for (const [key, apply] of Object.entries(changes)) {
    if (changed[key] !== undefined) changed[key] = await apply(changed[key])
  }
  return changed
}

function each(apply: Change): Change {
  return async (list) => (Array.isArray(list) ? Promise.all(list.map(apply)) : list)
}

async function readJson(path: string, readText: ReadText): Promise<Json> {
  const text = await readText(path)
  try {
    return JSON.parse(text)
  } catch {
    throw new Error(`The policy ${path} is not JSON.`)
  }
}
