import { readAttestationFiles } from 'redoubt/ethereum'
import type { JsonObject } from 'redoubt/module'
import { changeEach, changeKeys, pemFrom, type ReadText } from 'redoubt/module'

/** Puts the content of each relay's `ca`, `policy` and `trust_root` in the place of its path. This runs in the host. */
export async function inlineRelayFiles(settings: JsonObject, readText: ReadText): Promise<JsonObject> {
  const relays = changeEach((relay) =>
    changeKeys(relay, { ca: pemFrom(readText), attestation: readAttestationFiles(readText) }),
  )
  return (await changeKeys(settings, { relays, mux: changeEach((mux) => changeKeys(mux, { relays })) })) as JsonObject
}
