import { connectGrants, readMeasured, urlsIn } from 'redoubt/ethereum'
import type { BuiltIn } from 'redoubt/module'
import { SERVICES } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

/** Every open slot can hold its blobs, and checking one loads the trusted setup. */
const MEMORY_BYTES = 2 ** 30

export const gateway: BuiltIn = {
  settings: settingsSchema,
  services: SERVICES,
  addons: { 'blst.node': '@chainsafe/blst', 'secp256k1.node': 'secp256k1', 'kzg.node': '@crate-crypto/node-eth-kzg' },
  startSeconds: 60,
  grants(given) {
    const { listen, tls } = readMeasured(measuredSchema, given)
    return {
      connect: connectGrants([given.node_url, given.beacon_url, ...urlsIn(given.relays)]),
      listen: { api: { address: listen, tls, hosts: [] } },
      store: true,
      memory: MEMORY_BYTES,
    }
  },
}
