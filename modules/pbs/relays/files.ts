import type { JsonObject } from 'redoubt/module'
import { attestationFrom } from '../../../ethereum/clients/http/attested.js'
import { changeEach, changeKeys, pemFrom, type ReadText } from '../../../runtime/module/setting-files.js'

/** Puts the content of each relay's `ca`, `policy` and `trust_root` in the place of its path. This runs in the host. */
export async function inlineRelayFiles(settings: JsonObject, readText: ReadText): Promise<JsonObject> {
  const relays = changeEach((relay) =>
    changeKeys(relay, { ca: pemFrom(readText), attestation: attestationFrom(readText) }),
  )
  return (await changeKeys(settings, { relays, mux: changeEach((mux) => changeKeys(mux, { relays })) })) as JsonObject
}
