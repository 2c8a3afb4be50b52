import { collateralUrls, connectGrants, readAttestationFiles, readMeasured, urlsIn } from 'redoubt/ethereum'
import type { JsonObject } from 'redoubt/module'
import { changeKeys, defineHooks, tableIn } from 'redoubt/module'
import { SERVICES } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

export default defineHooks({
  settings: settingsSchema,
  services: SERVICES,
  readFiles: async (settings, readText) =>
    (await changeKeys(settings, {
      gateway: (table) => changeKeys(table, { attestation: readAttestationFiles(readText) }),
    })) as JsonObject,
  grants(given) {
    const { signer, listen, gateway } = readMeasured(measuredSchema, given)
    const { url, attestation } = tableIn(given.gateway)
    const signing = ['pubkeys', 'signDelegation', ...(given.urc_owner === undefined ? [] : ['signRegistration'])]
    return {
      calls: [
        ...signing.map((service) => `${signer}.${service}`),
        ...(gateway.module ? [`${gateway.module}.identity`] : []),
      ],
      connect: connectGrants([
        given.beacon_url,
        ...urlsIn(given.relays),
        url,
        ...(attestation ? collateralUrls(tableIn(attestation)) : []),
      ]),
      ...(listen !== undefined && { listen: { api: { address: listen, tls: 'none' } } }),
    }
  },
})
