/** Each marked line must fail to compile, and every other line must compile. */
export const TYPED_USE = `
import { buildModule } from 'redoubt'
import { verifyModuleKey, verifyStatement } from 'redoubt/attestation'
import { clientOf, defineContract, defineModule } from 'redoubt/module'
import { signerClient } from 'redoubt/signer'
import { startModule } from 'redoubt/testing'
import * as z from 'zod'

const contract = defineContract({
  add: { request: z.object({ amount: z.int() }), reply: z.int() },
  reset: {},
  changes: { items: z.string() },
})
const settings = z.object({ limit: z.int().default(3) })
const services = { add: () => 1, reset() {}, async *changes() { yield 'a' } }

defineModule({
  name: 'provider',
  contract,
  settings,
  services: { ...services, add: ({ amount }, { context }) => amount + context.settings.limit },
  async start({ settings, bus, attestation }) {
    const counter = clientOf(contract, bus, 'counter')
    const total: number = await counter.add({ amount: settings.limit })
    await counter.reset()
    for await (const change of counter.changes()) change.toUpperCase()
    await verifyStatement(await attestation.proveStatement(Uint8Array.of(total)), { module: 'provider' })
    // @ts-expect-error A wrong method name
    await counter.ad({ amount: 1 })
    // @ts-expect-error A wrong argument
    await counter.add({ amount: '1' })
    // @ts-expect-error A missing argument
    await counter.add()
    // @ts-expect-error A wrong use of the reply
    const text: string = await counter.add({ amount: 1 })
    // @ts-expect-error A wrong setting
    settings.limt
    // @ts-expect-error A wrong method of a built-in module
    await signerClient(bus).sgin({})
    // @ts-expect-error No module is named
    await verifyModuleKey(text, {})
  },
})
// @ts-expect-error A service is missing
defineModule({ name: 'x', contract, services: { add: () => 1 }, start() {} })
// @ts-expect-error A wrong reply
defineModule({ name: 'x', contract, services: { ...services, add: () => 'one' }, start() {} })
// @ts-expect-error A wrong field of the request
defineModule({ name: 'x', contract, services: { ...services, add: ({ amont }) => amont }, start() {} })
// @ts-expect-error A service that the contract lacks
defineModule({ name: 'x', contract, services: { ...services, sub: () => 1 }, start() {} })

const tested = await startModule('m.ts', { contract, settings, config: { limit: 2 }, standIns: { oracle: { price: (pair: string) => pair } } })
const sum: number = await tested.client.add({ amount: (await buildModule('.')).warnings.length })
// @ts-expect-error A wrong method name
await tested.client.sub(sum)
// @ts-expect-error A wrong setting's type
await startModule('m.ts', { settings, config: { limit: '2' } })
// @ts-expect-error A wrong setting's name
await startModule('m.ts', { settings, config: { limt: 2 } })
// @ts-expect-error A wrong grant
await startModule('m.ts', { stor: true })
`
