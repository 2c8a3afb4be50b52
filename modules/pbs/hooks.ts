import { collateralUrls, connectGrants, readMeasured } from 'redoubt/ethereum'
import type { Grants, Json, JsonObject } from 'redoubt/module'
import { defineHooks, tableIn } from 'redoubt/module'
import { SERVICES } from './contract.js'
import { inlineKeyFiles } from './key-loaders/files.js'
import { SSV_NODE_URL, SSV_PUBLIC_URL } from './key-loaders/ssv.js'
import { inlineRelayFiles } from './relays/files.js'
import { measuredSchema, readsContract, settingsSchema } from './settings.js'

export default defineHooks({
  settings: settingsSchema,
  services: SERVICES,
  readFiles: async (settings, readText) => inlineRelayFiles(await inlineKeyFiles(settings, readText), readText),
  grants(given) {
    const settings = readMeasured(measuredSchema, given)
    const { delegator, signer } = settings.constraints ?? {}
    return {
      calls: [...(delegator ? [`${delegator}.delegations`] : []), ...(signer ? [`${signer}.signReceiver`] : [])],
      listen: { api: { address: settings.listen, tls: settings.tls } },
      connect: targetsOf(given),
      store: settings.persist,
    }
  },
})

/** The settings are as written, so a URL may still be a reference to what an operator sends. */
function targetsOf(settings: JsonObject): Grants['connect'] {
  const listOf = (value: Json | undefined): JsonObject[] => (Array.isArray(value) ? value.map(tableIn) : [])
  const muxes = listOf(settings.mux)
  const relays = [settings, ...muxes].flatMap(({ relays }) => listOf(relays))
  const loaders = muxes.map(({ loader }) => tableIn(loader))
  const usesSsv = loaders.some(({ registry }) => /^ssv$/i.test(String(registry)))
  const urls = [
    ...relays.flatMap(({ url, attestation }) => [url, ...(attestation ? collateralUrls(tableIn(attestation)) : [])]),
    ...[settings.relay_monitors ?? []].flat(),
    ...loaders.map(({ url }) => url),
    ...(usesSsv ? [settings.ssv_node_api_url ?? SSV_NODE_URL, settings.ssv_public_api_url ?? SSV_PUBLIC_URL] : []),
    settings.extra_validation_enabled || loaders.some(readsContract) ? settings.rpc_url : undefined,
    settings.beacon_url,
  ]
  return connectGrants(urls)
}
