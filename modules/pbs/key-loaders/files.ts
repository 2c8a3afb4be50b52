import { isRecord, type Json, type JsonObject, messageOf } from 'redoubt/module'
import { parseKeyList } from './key-list.js'

/** Adds the keys in each `loader` that is a path to its mux's `validator_pubkeys`. This runs in the host. */
export async function inlineKeyFiles(
  settings: JsonObject,
  readText: (path: string) => Promise<string>,
): Promise<JsonObject> {
  if (!Array.isArray(settings.mux)) return settings
  const inline = async (mux: Json): Promise<Json> => {
    if (!isRecord(mux)) return mux
    const { loader, validator_pubkeys: own = [], ...rest } = mux as JsonObject
    if (typeof loader !== 'string' || !Array.isArray(own)) return mux
    const loaded = keysIn(await readText(loader), loader)
    if (loaded.length + own.length === 0) throw new Error(`The key file ${loader} is an empty list.`)
    const listed = new Set(own.map((key) => String(key).toLowerCase()))
    return { ...rest, validator_pubkeys: [...own, ...new Set(loaded.filter((key) => !listed.has(key)))] }
  }
  return { ...settings, mux: await Promise.all(settings.mux.map(inline)) }
}

function keysIn(text: string, path: string): string[] {
  try {
    return parseKeyList(JSON.parse(text))
  } catch (error) {
    const reason =
      error instanceof SyntaxError ? 'it is not JSON, where a list like ["0x…"] is needed' : messageOf(error)
    throw new Error(`The key file ${path} cannot be read: ${reason}.`)
  }
}
