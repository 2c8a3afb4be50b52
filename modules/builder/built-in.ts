import type { BuiltIn } from 'redoubt/module'
import { connectGrants, readMeasured, urlsIn } from '../ethereum/setting-types.js'
import { COINBASE_SECRET } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

const MEMORY_BYTES = 4 * 2 ** 30

export const builder: BuiltIn = {
  settings: settingsSchema,
  services: [],
  addons: { 'blst.node': '@chainsafe/blst', 'secp256k1.node': 'secp256k1', 'kzg.node': '@crate-crypto/node-eth-kzg' },
  threads: ['engine-thread'],
  startSeconds: 60,
  grants(given) {
    const { listen, tls, signer, flashtestation, gateway } = readMeasured(measuredSchema, given)
    const readsConstraints = Array.isArray(given.relays) && given.relays.some((relay) => Object(relay).constraints)
    const constrained = [
      ...(readsConstraints ? [`${signer}.signReceiver`] : []),
      ...(gateway ? [`${gateway}.promises`] : []),
    ]
    const proving = flashtestation === false ? [] : [`${flashtestation}.status`, `${flashtestation}.prove`]
    return {
      calls: [`${signer}.pubkeys`, `${signer}.signBid`, ...proving, ...constrained],
      connect: connectGrants([given.node_url, given.beacon_url, ...urlsIn(given.relays)]),
      listen: { orders: { address: listen, tls, hosts: [] } },
      secrets: [COINBASE_SECRET],
      memory: MEMORY_BYTES,
    }
  },
}
