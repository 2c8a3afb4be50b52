import { connectGrants, readMeasured, urlsIn } from 'redoubt/ethereum'
import type { BuiltIn, JsonObject } from 'redoubt/module'
import { type Change, changeEach, changeKeys, type ReadText } from 'redoubt/module'
import { bytecodeIn } from './assertions/settings.js'
import { COINBASE_SECRET } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

const MEMORY_BYTES = 4 * 2 ** 30

function bytecodeFrom(readText: ReadText): Change {
  return async (path) => {
    if (typeof path !== 'string' || /^0x[0-9a-f]*$/i.test(path)) return path
    const text = await readText(path)
    try {
      return bytecodeIn(text)
    } catch (error) {
      throw new Error(`${path} ${(error as Error).message}`)
    }
  }
}

export const builder: BuiltIn = {
  settings: settingsSchema,
  services: ['records'],
  addons: { 'blst.node': '@chainsafe/blst', 'secp256k1.node': 'secp256k1', 'kzg.node': '@crate-crypto/node-eth-kzg' },
  threads: ['engine-thread'],
  startSeconds: 60,
  inline: async (settings, readText) =>
    (await changeKeys(settings, {
      assertions: changeEach((entry) => changeKeys(entry, { code: bytecodeFrom(readText) })),
    })) as JsonObject,
  confidants: ({ ordering }) => [Object(ordering).module ?? []].flat(),
  grants(given) {
    const {
      listen,
      tls,
      signer,
      flashtestation,
      gateway,
      ordering,
      assertions,
      state_oracle,
      share_orders,
      store_orders,
    } = readMeasured(measuredSchema, given)
    const hasAssertions = assertions.length > 0 || state_oracle !== undefined
    const readsConstraints = Array.isArray(given.relays) && given.relays.some((relay) => Object(relay).constraints)
    const constrained = [
      ...(readsConstraints ? [`${signer}.signReceiver`] : []),
      ...(gateway ? [`${gateway}.promises`] : []),
      ...(gateway && hasAssertions ? [`${gateway}.inquiries`, `${gateway}.answer`] : []),
    ]
    const proving = flashtestation === false ? [] : [`${flashtestation}.status`, `${flashtestation}.prove`]
    return {
      calls: [
        `${signer}.pubkeys`,
        `${signer}.signBid`,
        ...proving,
        ...constrained,
        ...(ordering ? [`${ordering.module}.rank`] : []),
      ],
      connect: connectGrants([
        given.node_url,
        given.beacon_url,
        ...urlsIn(given.relays),
        Object(given.state_oracle).da_url,
      ]),
      store: hasAssertions || store_orders,
      ...(share_orders && { peers: true }),
      listen: { orders: { address: listen, tls, hosts: [] } },
      secrets: [COINBASE_SECRET],
      memory: MEMORY_BYTES,
    }
  },
}
