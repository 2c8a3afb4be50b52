import { connectGrants, readMeasured, urlsIn } from 'redoubt/ethereum'
import { defineHooks } from 'redoubt/module'
import { SERVICES } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

export default defineHooks({
  settings: settingsSchema,
  services: SERVICES,
  grants(given) {
    const { listen, tls } = readMeasured(measuredSchema, given)
    return {
      connect: connectGrants([given.node_url, given.beacon_url, ...urlsIn(given.relays)]),
      listen: { api: { address: listen, tls } },
    }
  },
})
