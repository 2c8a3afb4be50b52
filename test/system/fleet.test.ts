// Three builders, each on a machine of its own, which know each other by one DNS name.
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { join } from 'node:path'
import { createAttestedFetch } from 'redoubt/attestation'
import { keccak256 } from 'viem'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { expect, onTestFinished, test } from 'vitest'
import { manifestFile, redoubt, runHost } from '../support/commands.js'
import { bootDevnet, ordersClient } from '../support/devnet.js'
import { driverFor, eventually, manifestOf, operatorKey, puppet } from '../support/enclaves.js'
import { folderWith, ROOT } from '../support/folders.js'
import { network } from '../support/namespaces.js'
import { metricOf } from '../support/records.js'
import { httpServer } from '../support/relays.js'

const NAME = 'builders.fleet.test'
const OPERATORS = [operatorKey, generatePrivateKey(), generatePrivateKey()]
const portOf = (url) => Number(new URL(url).port)

function manifestFor(chain, fleet = {}, builder = {}) {
  const config = {
    chain,
    listen: '0.0.0.0:8645',
    node_url: 'http://127.0.0.1:8545',
    beacon_url: 'http://127.0.0.1:5052',
    relays: [{ url: 'http://127.0.0.1:9000' }],
    flashtestation: false,
    live_status: true,
    share_orders: true,
    ...builder,
  }
  const modules = {
    signer: { use: 'signer', config: { chain, generate_keys: 1 } },
    builder: { use: 'builder', config },
    m: puppet({ calls: ['signer.pubkeys'], listen: { puppet: { address: '127.0.0.1:8000' } } }),
  }
  return manifestFile(
    manifestOf(modules, {
      operators: OPERATORS.map((key) => privateKeyToAccount(key).address),
      control: { listen: '0.0.0.0:7936' },
      fleet: { listen: '0.0.0.0:7937', peers: [`${NAME}:7937`], share: ['builder.coinbase-key'], ...fleet },
    }),
  )
}

async function openFleet() {
  const net = await bootDevnet()
  const manifest = manifestFor(net.chain)
  const root = join(folderWith(), 'root.pem')
  const open = async (machine) => {
    const node = { ...machine, mayBid: false }
    const relay = await httpServer(async ({ method, url, headers, body }, response) => {
      if (method === 'POST' && !node.mayBid) return response.end()
      const reply = await fetch(net.endpoints.relay + url, {
        method,
        headers,
        body: method === 'POST' ? body : undefined,
      })
      response.writeHead(reply.status).end(await reply.text())
    })
    const outward = { 8545: portOf(net.endpoints.rpc), 5052: portOf(net.endpoints.beacon), 9000: portOf(relay.url) }
    const [control, orders, puppetPort] = await machine.carry(outward, [7936, 8645, 8000])
    const endpoints = { control: `https://127.0.0.1:${control}`, 'm.puppet': `http://127.0.0.1:${puppetPort}` }
    const flags = ['--platform', 'sim-tdx', '--simulator-root', root, '--state', folderWith()]
    node.start = async (file = manifest) => {
      const { ready, logs, child, exited } = await runHost(file, {
        flags,
        env: machine.env,
        command: [...machine.command, join(ROOT, 'dist/cli.js')],
      })
      const attested = createAttestedFetch({ workloadId: ready.workloadId, trustRoot: readFileSync(ready.trustRoot) })
      onTestFinished(attested.close)
      const kill = () => child.kill('SIGKILL') && exited
      return Object.assign(
        node,
        ready,
        { endpoints, kill },
        driverFor({ ...ready, endpoints }, logs),
        ordersClient(`https://127.0.0.1:${orders}`, attested),
      )
    }
    return node.start()
  }
  const nodes = await Promise.all(network(3, NAME).map(open))
  await nodes[0].provision({ 'builder.coinbase-key': net.accounts[9].privateKey })
  const meshed = (counts) =>
    eventually(async () =>
      expect(await Promise.all(nodes.map((node) => metricOf(node, 'builder_peers')))).toEqual(counts),
    )
  await meshed([2, 2, 2])
  /** Its status at each of the three. */
  const statuses = (signer, { bundleHash }) =>
    Promise.all(nodes.map((node) => node.call(signer, 'redoubt_bundleStatus', { bundleHash })))
  const settles = (signer, order, ...wanted) =>
    eventually(async () =>
      expect((await statuses(signer, order)).map(({ status }) => status)).toEqual(
        [0, 1, 2].map((at) => wanted[at] ?? wanted[0]),
      ),
    )
  /** Ends a block in which only this one of the three could bid. */
  const buildBy = async (builder, signer, sendTo) => {
    for (const node of nodes) node.mayBid = node === builder
    const order = await sendTo.send(signer, [net.tx(signer, { tip: 500 })])
    await eventually(() => expect(net.bestBid()?.transactions).toContain(order.hashes[0]))
    return { order, hashes: (await net.propose()).envelope.executionPayload.transactions.map((raw) => keccak256(raw)) }
  }
  return { net, nodes, meshed, statuses, settles, buildBy }
}

const pubkeysOf = (node) => eventually(() => node.inModule('m', ({ bus }) => bus.call('signer.pubkeys')))
const asRoot = test.skipIf(process.getuid() !== 0)
const SLOW = { timeout: 300_000 }

asRoot(
  'a bundle sent to one is built by each, and a cancellation wins whatever the order, through a partition',
  SLOW,
  async () => {
    const { net, nodes, meshed, statuses, settles, buildBy } = await openFleet()
    const [a, b, c] = nodes
    const [ann, bob] = net.users
    for (const builder of nodes) {
      const { order, hashes } = await buildBy(builder, ann, a)
      expect(hashes[0]).toBe(order.hashes[0])
      await settles(ann, order, 'landed')
      expect(
        new Set((await statuses(ann, order)).map(({ arrival }) => `${arrival.builder}/${arrival.time}`)).size,
      ).toBe(1)
      await settles(bob, order, 'unknown')
    }
    const received = await Promise.all(nodes.map((node) => metricOf(node, 'builder_peer_requests_total')))
    expect(received).toEqual([undefined, 3, 3])

    const [first, second, third, fourth] = [0, 1, 2, 3].map(() => ({ replacementUuid: randomUUID() }))
    const send = (node, at, terms) =>
      node.send(net.users[at], [net.tx(net.users[at], { tip: 500 + (terms?.replacementNonce ?? 0) })], terms)
    const cancel = (node, at, terms) => node.call(net.users[at], 'eth_cancelBundle', terms)
    const before = await send(a, 2, first)
    const replaced = await send(a, 5, { ...fourth, replacementNonce: 1 })
    await settles(net.users[2], before, 'bid')
    await settles(net.users[5], replaced, 'bid')
    c.unplug()
    await meshed([1, 1, 0])
    await cancel(b, 2, first)
    await cancel(c, 3, second)
    await cancel(a, 4, { ...third, replacementNonce: 2 })
    const after = await send(a, 3, second)
    const stale = await send(c, 4, { ...third, replacementNonce: 1 })
    const replacing = await send(c, 5, { ...fourth, replacementNonce: 2 })
    const missed = await send(b, 6)
    await settles(net.users[2], before, 'cancelled', 'cancelled', 'bid')
    await settles(net.users[6], missed, 'bid', 'bid', 'unknown')
    c.plug()
    await meshed([2, 2, 2])
    await settles(net.users[6], missed, 'bid')
    await settles(net.users[5], replacing, 'bid')
    await settles(net.users[5], replaced, 'replaced')
    for (const [at, order] of [before, after, stale].entries())
      await eventually(async () =>
        expect((await statuses(net.users[2 + at], order)).map(({ status }) => status).join()).toMatch(
          /^((cancelled|unknown),?){3}$/,
        ),
      )
    const { order, hashes } = await buildBy(c, ann, b)
    expect(hashes.slice(0, -1).sort()).toEqual([order, missed, replacing].flatMap((each) => each.hashes).sort())
  },
)

asRoot('one that is killed rejoins with its data and no operator, and an upgrade needs approval', SLOW, async () => {
  const { net, nodes, meshed, settles, buildBy } = await openFleet()
  const [a, b, c] = nodes
  const [ann, bob] = net.users
  const keys = await pubkeysOf(c)
  const former = a.workloadId
  const waiting = await c.send(bob, [net.tx(bob)])
  await settles(bob, waiting, 'bid')
  await c.kill()
  await c.start()
  expect(await pubkeysOf(c)).toEqual(keys)
  await settles(bob, waiting, 'bid')
  expect((await buildBy(c, ann, a)).hashes).toContain(waiting.hashes[0])

  await c.kill()
  await c.start(manifestFor(net.chain, { upgrade_from: [former] }, { extra_data: 'Upgraded' }))
  const checks = ['--workload-id', former, '--trust-root', a.trustRoot, '--json']
  const approve = async (node, key) =>
    (
      await redoubt(['fleet', 'approve', node.endpoints.control, '--to', c.workloadId, ...checks], {
        env: { REDOUBT_OPERATOR_KEY: key },
      })
    ).json()
  const refusals = async () =>
    Number(
      /^redoubt_connections_refused_total\{listener="fleet",code="WORKLOAD\w+"\} (\d+)/m.exec(
        (await a.fetch('/metrics')).text,
      )?.[1] ?? 0,
    )
  for (const [node, key] of [
    [a, OPERATORS[0]],
    [b, OPERATORS[1]],
  ]) {
    const count = await refusals()
    await eventually(async () => expect(await refusals()).toBeGreaterThan(count))
    expect((await c.fetch('/health')).json().modules.signer.waitingFor).toEqual(['store-key'])
    expect(await approve(node, key)).toMatchObject({ ok: true, approved: node === b })
  }
  expect(await pubkeysOf(c)).toEqual(keys)
  await meshed([2, 2, 2])
  const { order, hashes } = await buildBy(c, ann, b)
  expect([hashes[0], (await net.node.getBlock()).extraData]).toEqual([
    order.hashes[0],
    `0x${Buffer.from('Upgraded').toString('hex')}`,
  ])
  const { peers } = (await redoubt(['fleet', 'status', a.endpoints.control, ...checks])).json()
  expect(peers.map(({ workloadId }) => workloadId).sort()).toEqual([former, c.workloadId].sort())
})
