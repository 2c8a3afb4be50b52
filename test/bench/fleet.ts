// Orders into one builder of a full mesh, against a builder that shares nothing.
import assert from 'node:assert'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { startEnclave } from 'redoubt'
import { startDevnet } from 'redoubt/devnet'
import { Pool } from 'undici'
import { keccak256 } from 'viem'
import { makeFolder, removeFolder } from '../support/scratch.js'
import { makeTransactions, signedRequest } from './builder-orders.js'
import { median, percentile, type Row } from './measure.js'

const SINGLES = 200
const ROUNDS = 3
const BURST = 2000
const CONNECTIONS = 16
const TICK_MS = 10

let made = 0
/** For a later block, so that building takes no core. */
function bundles(count: number) {
  made += count
  return makeTransactions(count, undefined, made - count).map(({ raw }) =>
    signedRequest('eth_sendBundle', { txs: [raw], blockNumber: 90 }),
  )
}
const ask = async (client: Pool, request) => (await (await client.request(request)).body.json()).result
const ticksOf = (pid: number): number =>
  readFileSync(`/proc/${pid}/stat`, 'latin1')
    .split(' ')
    .slice(13, 15)
    .reduce((sum, each) => sum + Number(each), 0)

async function measure({ chain, endpoints }, count: number) {
  const config = {
    chain,
    listen: '127.0.0.1:0',
    tls: 'none',
    node_url: endpoints.rpc,
    beacon_url: endpoints.beacon,
    relays: [{ url: endpoints.relay }],
    flashtestation: false,
    signer_orders: 1_000_000,
    share_orders: count > 1,
  }
  const manifest = {
    name: 'bench',
    control: { listen: '127.0.0.1:0' },
    metrics: { listen: '127.0.0.1:0' },
    fleet: { listen: '127.0.0.1:0' },
    modules: { signer: { use: 'signer', config: { chain, generate_keys: 1 } }, builder: { use: 'builder', config } },
  }
  const folder = makeFolder()
  const enclaves = []
  const pids = []
  const log = { write: (line) => /"builder".*"Started"/.test(line) && pids.push(JSON.parse(line).pid) }
  while (enclaves.length < count) {
    const peers = enclaves.map((each) => new URL(each.endpoints.fleet).host)
    const options = {
      platform: 'sim-tdx',
      simulatorRoot: join(folder, 'root.pem'),
      state: join(folder, `${peers.length}`),
      peers,
      log,
    }
    enclaves.push(await startEnclave(manifest, options))
  }
  const untilAll = async (name: string, value: number) => {
    for (const each of enclaves)
      while (
        !new RegExp(`^${name}\\S* ${value}$`, 'm').test(await (await fetch(`${each.endpoints.metrics}/metrics`)).text())
      )
        await sleep(100)
  }
  if (count > 1) await untilAll('builder_peers', count - 1)
  const [first, ...others] = enclaves.map(
    (each) => new Pool(each.endpoints['builder.orders'], { connections: CONNECTIONS }),
  )

  const costs = []
  for (let round = 1; round <= ROUNDS; round++) {
    const requests = bundles(BURST)
    const spent = () =>
      (process.cpuUsage().user + process.cpuUsage().system) / 1000 +
      TICK_MS * pids.reduce((sum, pid) => sum + ticksOf(pid), 0)
    const before = spent()
    const send = async () => {
      for (let next = requests.pop(); next; next = requests.pop()) assert(await ask(first, next))
    }
    await Promise.all(Array.from({ length: CONNECTIONS }, send))
    await untilAll('builder_pool_orders', round * BURST)
    await sleep(100)
    costs.push((spent() - before) / BURST)
  }

  const delays = []
  for (const request of bundles(SINGLES)) {
    const status = signedRequest('redoubt_bundleStatus', {
      bundleHash: keccak256(keccak256(JSON.parse(request.body).params[0].txs[0])),
    })
    const began = performance.now()
    assert(await ask(first, request))
    const untilKnown = async (client: Pool) => {
      while ((await ask(client, status)).status === 'unknown');
    }
    await Promise.all((others.length > 0 ? others : [first]).map(untilKnown))
    delays.push(performance.now() - began)
  }
  await Promise.all([first, ...others].map((client) => client.close()))
  await Promise.all(enclaves.map((each) => each.close()))
  removeFolder(folder)
  return { cost: median(costs), delay: median(delays), late: percentile(delays, 0.99) }
}

export async function benchFleet(): Promise<Row[]> {
  const devnet = await startDevnet({ manual: true, logLevel: 'error' })
  const alone = await measure(devnet, 1)
  const rows = []
  for (const count of [2, 4, 8]) {
    const { cost, delay, late } = await measure(devnet, count)
    const row = (name, ours, baseline, more = '') => ({
      name: `${name}, with ${count} peers`,
      ours: `${ours.toFixed(2)} ms${more}`,
      baseline: `${baseline.toFixed(2)} ms, one builder alone`,
      ratio: ours / baseline,
      target: 'none',
    })
    rows.push(
      row('From sending an order until all report it', delay, alone.delay, `, p99 ${late.toFixed(0)} ms`),
      row('Processor time for an order, in all', cost, alone.cost),
    )
  }
  await devnet.close()
  return rows
}
