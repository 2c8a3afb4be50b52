import type { BuiltIn } from 'redoubt/module'
import { connectGrants, readMeasured } from '../ethereum/setting-types.js'
import { COINBASE_SECRET } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

const MEMORY_BYTES = 4 * 2 ** 30

export const builder: BuiltIn = {
  settings: settingsSchema,
  services: [],
  addons: { 'secp256k1.node': 'secp256k1', 'kzg.node': '@crate-crypto/node-eth-kzg' },
  threads: ['engine-thread'],
  startSeconds: 60,
  grants(given) {
    const { listen, tls, signer, flashtestation } = readMeasured(measuredSchema, given)
    const relays = Array.isArray(given.relays) ? given.relays.map((relay) => Object(relay).url) : []
    const proving = flashtestation === false ? [] : [`${flashtestation}.status`, `${flashtestation}.prove`]
    return {
      calls: [`${signer}.pubkeys`, `${signer}.signBid`, ...proving],
      connect: connectGrants([given.node_url, given.beacon_url, ...relays]),
      listen: { orders: { address: listen, tls, hosts: [] } },
      secrets: [COINBASE_SECRET],
      memory: MEMORY_BYTES,
    }
  },
}
