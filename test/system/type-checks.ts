/** Each marked line must fail to compile, and every other line must compile. */
export const TYPED_USE = `
import { buildModule, startEnclave } from 'redoubt'
import { verifyEvidence, verifyModuleKey, verifyStatement } from 'redoubt/attestation'
import { startDevnet } from 'redoubt/devnet'
import { verifyBlock } from 'redoubt/flashtestation'
import { measureImage } from 'redoubt/image'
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

// @ts-expect-error A wrong choice
await measureImage('image', { boot: 'floppy' })
const url: string = (await startEnclave({ name: 'x', control: { listen: '' } })).endpoints.control
// @ts-expect-error The types are real, not any.
await verifyEvidence(url, { workloadId: 5 })
// @ts-expect-error A number for a URL
await verifyBlock('latest', { rpcUrl: (await startDevnet()).chainId })
`

/** Names every entry point, so that the compiler checks all of the declarations. */
export const importingAll = (entryPoints) => `
${entryPoints.map((name, at) => `export * as entry${at} from '${name}'`).join('\n')}
import { connectAttestedWebSocket } from 'redoubt/attestation'
import type { Context } from 'redoubt/module'
declare const context: Context
const { webSocket } = await connectAttestedWebSocket('wss://enclave.example')
// @ts-expect-error The libraries' types are real, not any.
webSocket.sned('')
// @ts-expect-error A wrong label
context.metrics.counter({ name: 'n', help: 'h', labelNames: ['result'] }).inc({ reslut: 'ok' })
`

/** For a project that has installed viem and prom-client itself. */
export const USE_WITH_LIBRARIES = `
import type { Counter } from 'prom-client'
import { provision } from 'redoubt'
import { attestedHttp } from 'redoubt/attestation'
import type { Context } from 'redoubt/module'
import { createPublicClient, createWalletClient, fallback, type HttpTransportConfig, http, type Transport } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { mainnet } from 'viem/chains'

declare const context: Context
declare const options: HttpTransportConfig
const counter: Counter<'result'> = context.metrics.counter({ name: 'n', help: 'h', labelNames: ['result'] })
const account = privateKeyToAccount('0x01')
const transport = attestedHttp('https://enclave.example', { http: options })
const general: Transport = transport
const client = createPublicClient({ chain: mainnet, transport })
const number: bigint = await client.getBlockNumber()
const id: \`0x\${string}\` = await client.request({ method: 'eth_chainId' })
await createWalletClient({ account, chain: mainnet, transport: fallback([transport, http()]) }).sendTransaction({ to: id })
await provision(client.transport.url, { workloadId: id, operator: account, values: {} })
// @ts-expect-error A wrong option of viem's
attestedHttp('https://enclave.example', { http: { retryCount: 'two' } })
`
