import { attestationFrom, collateralUrls, connectGrants, readMeasured, urlsIn } from 'redoubt/ethereum'
import type { BuiltIn, JsonObject } from 'redoubt/module'
import { changeKeys } from 'redoubt/module'
import { SERVICES } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

export const delegator: BuiltIn = {
  settings: settingsSchema,
  services: SERVICES,
  addons: { 'blst.node': '@chainsafe/blst' },
  startSeconds: 60,
  inline: async (settings, readText) =>
    (await changeKeys(settings, {
      gateway: (table) => changeKeys(table, { attestation: attestationFrom(readText) }),
    })) as JsonObject,
  grants(given) {
    const { signer, listen, gateway } = readMeasured(measuredSchema, given)
    const { url, attestation } = Object(given.gateway) as JsonObject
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
        ...(attestation ? collateralUrls(Object(attestation)) : []),
      ]),
      ...(listen !== undefined && { listen: { api: { address: listen, tls: 'none', hosts: [] } } }),
      store: true,
    }
  },
}
