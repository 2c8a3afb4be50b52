// Every released route, method, bus service and metric, asked of running processes.
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fleetStatus } from 'redoubt'
import { attestEndpoint, createAttestedFetch, createTdxSimulator } from 'redoubt/attestation'
import { connectGateway } from 'redoubt/commitments'
import { startDevnet } from 'redoubt/devnet'
import { startParent } from 'redoubt/image'
import { privateKeyToAccount } from 'viem/accounts'
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest'
import { PROPOSER } from '../../support/builder-messages.js'
import { collateralService } from '../../support/collateral-service.js'
import { boot, driverFor, eventually, failureOf, manifestOf, operator, puppet } from '../../support/enclaves.js'
import { folderWith, makeFolder, removeFolder } from '../../support/folders.js'
import { findMissingMetrics } from './missing-metrics.js'
import { METHODS, METRICS, ROUTES, SERVICES } from './served-names.js'
import { openStandIn } from './stand-in.js'

const UNKNOWN_METHOD = -32601
const ADDRESS = `0x${'51'.repeat(20)}`
const LOOPBACK = '127.0.0.1:0'

/** A route exists if it answers neither as an unknown path does, nor as a known path does to a wrong method. */
async function findMissingRoutes(routes, url, send = fetch) {
  const missing = []
  for (const route of routes) {
    const [method, path] = route.split(' ')
    const response = await send(url + path, { method, body: method === 'POST' ? '{}' : undefined })
    await response.body?.cancel()
    if ([404, 405].includes(response.status)) missing.push(route)
  }
  return missing
}

/** Each check is also asked for a name that never existed, which shows that it can tell. */
const expectRoutes = async (routes, url, send) =>
  expect(await findMissingRoutes([...routes, 'GET /never'], url, send)).toEqual(['GET /never'])

describe('a devnet with every built-in module', () => {
  const calls = Object.entries(SERVICES).flatMap(([module, names]) => names.map((name) => `${module}.${name}`))
  // A source for the archive whose one record is not valid. As the ordering module, it fails every ranking.
  const folder = makeFolder({
    'odd.js': `export default {
      name: 'odd',
      services: { rank: () => ({}), records: () => ({ run: 'only', first: 0, records: [{ table: 'bids' }] }) },
      start() {},
    }`,
  })
  let standIn = null
  let devnet = null
  let checks = null
  let attested = null
  let block = null

  const furtherModules = ({ chain, endpoints }) => ({
    keys: {
      use: 'signer',
      config: { chain, listen: LOOPBACK, admin: true, generate_keys: 1, clients: { old: { legacy_route: true } } },
    },
    registrar: {
      use: 'delegator',
      config: {
        chain,
        signer: 'keys',
        listen: LOOPBACK,
        urc_owner: ADDRESS,
        gateway: { module: 'gateway' },
        beacon_url: endpoints.beacon,
        relays: [{ url: standIn.url }],
      },
    },
    boost: {
      use: 'pbs',
      config: {
        chain,
        dialect: 'mev-boost',
        listen: LOOPBACK,
        relays: [standIn.relay],
        min_bid_eth: 0.5,
        timeout_get_header_ms: 20_000,
      },
    },
    archive: { use: 'archive', config: { sources: ['pbs', 'odd'], clickhouse_url: standIn.url, flush_ms: 50 } },
    odd: { source: join(folder, 'odd.js') },
    caller: puppet({ calls }),
  })

  beforeAll(async () => {
    standIn = await openStandIn()
    devnet = await startDevnet({
      manual: true,
      gateway: true,
      log: { write() {} },
      builderSettings: () => ({ ordering: { module: 'odd', on_failure: 'fall-back' } }),
      pbsSettings: { mux: [{ id: 'withheld', validator_pubkeys: [PROPOSER], relays: [standIn.relay] }] },
      modules: furtherModules,
      values: { 'keys.jwts': 'old=a-secret-of-the-client', 'keys.admin-jwt': 'a-secret-of-the-admin' },
    })
    checks = { workloadId: devnet.workloadId, trustRoot: readFileSync(devnet.trustRoot) }
    attested = createAttestedFetch(checks)

    // Two slots with a promise and an order, so that what counts them has counted.
    const gateway = await connectGateway(devnet.endpoints['gateway.api'], checks)
    const [promised, ordered] = await Promise.all(devnet.accounts.slice(0, 2).map(payment))
    const duties = await (await fetch(`${devnet.endpoints.relay}/relay/v1/builder/validators`)).json()
    await gateway.commit({ slot: Number(duties[0].slot) + 1, transaction: promised, slasher: ADDRESS })
    await gateway.close()
    await rpc('builder.orders', 'eth_sendRawTransaction', [ordered])
    for (const _ of ['first', 'second']) {
      await eventually(() => expect(devnet.bestBid()).toBeDefined())
      block = await devnet.propose()
    }
  })

  afterAll(async () => {
    await attested?.close()
    await devnet?.close()
    standIn?.close()
    removeFolder(folder)
  })

  function payment({ address, privateKey }) {
    const fees = { gas: 21_000n, maxFeePerGas: 10n ** 12n, maxPriorityFeePerGas: 10n ** 9n }
    return privateKeyToAccount(privateKey).signTransaction({ chainId: devnet.chainId, nonce: 0, to: address, ...fees })
  }

  async function rpc(endpoint, method, params = []) {
    const url = devnet.endpoints[endpoint]
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
    const headers = { 'content-type': 'application/json' }
    return (await (url.startsWith('https') ? attested : fetch)(url, { method: 'POST', headers, body })).json()
  }

  test.each(['pbs.api', 'keys.api', 'registrar.api', 'relay', 'beacon'])('serves each route of %s', async (name) => {
    const routes = ROUTES[name].map((route) =>
      route.replace('{slot}', block.slot).replace('{root}', block.parentBeaconBlockRoot),
    )
    await expectRoutes(routes, devnet.endpoints[name])
  })

  test.each(Object.keys(METHODS))('answers each JSON-RPC method of %s', async (name) => {
    const unknown = []
    for (const method of [...METHODS[name], 'never'])
      if ((await rpc(name, method)).error?.code === UNKNOWN_METHOD) unknown.push(method)
    expect(unknown).toEqual(['never'])
  })

  test('offers each bus service', async () => {
    const codes = await driverFor(devnet, []).inModule(
      'caller',
      ({ bus }, names) => Promise.all(names.map((name) => bus.call(name).then(String, ({ code }) => code))),
      [...calls, 'signer.never'],
    )
    const unreachable = codes.map((code) => /^(SERVICE_UNKNOWN|MODULE_UNAVAILABLE|CALL_NOT_GRANTED)$/.test(code))
    expect([...calls, 'signer.never'].filter((_, at) => unreachable[at])).toEqual(['signer.never'])
  })

  test("shows each of the modules' metrics, with its type and labels", async () => {
    const { endpoints, chain } = devnet
    await standIn.auction(endpoints['boost.api'], chain, 100, 1n)
    for (const name of ['boost.api', 'pbs.api']) {
      const signBlock = await standIn.auction(endpoints[name], chain, 101, 10n ** 18n)
      await signBlock()
    }
    await fetch(`${endpoints['keys.api']}/signer/v1/get_pubkeys`)
    const scrape = async () => (await attested(`${endpoints.control}/metrics`)).text()
    await eventually(async () => expect(await scrape()).toContain('archive_failures_total{'))
    standIn.takesRows = true

    const never = ['never_total:counter{}', 'signer_keys:counter{}', 'signer_keys:gauge{never}']
    await eventually(async () =>
      expect(findMissingMetrics([...METRICS.modules, ...never], await scrape(), ['module'])).toEqual(never),
    )
  })
})

test('an enclave in a fleet, and its parent, serve each route and metric, and take an approval of format 1', async () => {
  const folder = folderWith()
  const platform = createTdxSimulator()
  const pccs = await collateralService(platform.endorsements().collateral)
  const listen = `unix:${join(folder, 'socket')}`
  const parent = await startParent({ listen, state: folder, metrics: LOOPBACK, log: { write() {} } })
  onTestFinished(parent.close)
  const target = new URL(pccs.url).host
  const manifest = manifestOf(
    { m: puppet({ store: true, connect: [target] }) },
    { metrics: { listen: LOOPBACK }, fleet: { listen: LOOPBACK } },
  )
  const enclave = await boot(manifest, { platform, pccs: pccs.url, parent: parent.listen })
  const attested = createAttestedFetch(enclave.checks)
  onTestFinished(attested.close)

  await expectRoutes(ROUTES.control, enclave.endpoints.control, attested)
  await expectRoutes(ROUTES.metrics, enclave.endpoints.metrics)
  await expectRoutes(ROUTES.parent, parent.endpoints.metrics)

  // An approval names the running workload, so it is its wording that must last, and not a saved one.
  const to = `0x${'77'.repeat(32)}`
  const message = `Redoubt upgrade, format 1\nFrom workload: ${enclave.workloadId}\nTo workload: ${to}`
  await enclave.provision({
    'fleet:approve': JSON.stringify({ to, signature: await operator.signMessage({ message }) }),
  })
  expect((await fleetStatus(enclave.endpoints.control, enclave.checks)).upgrades).toMatchObject([
    { to, approved: true },
  ])

  // The host refuses ungranted evidence and a stranger at the fleet's port, and the parent a target that it does not allow.
  await failureOf(enclave.inModule('m', ({ attestation }) => attestation.flashtestation(new Uint8Array(20))))
  await attestEndpoint(enclave.endpoints.fleet, enclave.checks).catch(() => {})
  await failureOf(enclave.inModule('m', ({ network }, address) => network.connect(address), target))
  await eventually(async () => {
    const text = await (await fetch(`${parent.endpoints.metrics}/metrics`)).text()
    expect(findMissingMetrics([...METRICS.host, ...METRICS.parent], text)).toEqual([])
  })
})
