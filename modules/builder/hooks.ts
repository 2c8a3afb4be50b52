import { connectGrants, readMeasured, urlsIn } from 'redoubt/ethereum'
import type { JsonObject } from 'redoubt/module'
import { type Change, changeEach, changeKeys, defineHooks, messageOf, type ReadText, tableIn } from 'redoubt/module'
import { bytecodeIn } from './assertions/settings.js'
import { COINBASE_SECRET } from './contract.js'
import { measuredSchema, settingsSchema } from './settings.js'

function bytecodeFrom(readText: ReadText): Change {
  return async (path) => {
    if (typeof path !== 'string' || /^0x[0-9a-f]*$/i.test(path)) return path
    const text = await readText(path)
    try {
      return bytecodeIn(text)
    } catch (error) {
      throw new Error(`${path} ${messageOf(error)}`)
    }
  }
}

export default defineHooks({
  settings: settingsSchema,
  services: ['records'],
  readFiles: async (settings, readText) =>
    (await changeKeys(settings, {
      assertions: changeEach((entry) => changeKeys(entry, { code: bytecodeFrom(readText) })),
    })) as JsonObject,
  sharesPrivateDataWith(given) {
    const { ordering } = readMeasured(measuredSchema, given)
    return ordering ? [ordering.module] : []
  },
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
    const readsConstraints = Array.isArray(given.relays) && given.relays.some((relay) => tableIn(relay).constraints)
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
        tableIn(given.state_oracle).da_url,
      ]),
      store: hasAssertions || store_orders,
      peers: share_orders,
      listen: { orders: { address: listen, tls } },
      secrets: [COINBASE_SECRET],
    }
  },
})
