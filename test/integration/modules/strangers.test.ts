// What one client can do to the others through a module's port.
import { connectAttested } from 'redoubt/attestation'
import { expect, test } from 'vitest'
import { CHAIN, makeBlock, PARENT_HASH, PROPOSER, SLOTS } from '../../support/builder-messages.js'
import { manifestFile, runHost } from '../../support/commands.js'
import { boot, eventually, manifestOf, puppet, tcpServer } from '../../support/enclaves.js'
import { pbsClient, pbsEntry, startRelay } from '../../support/relays.js'
import { dial, dialMany, unfinishedPost, withOpenFiles } from '../../support/strangers.js'

const MIB = 2 ** 20

test("bodies that never end fill neither the builder's order port nor the gateway", async () => {
  const nowhere = `http://${await tcpServer((socket) => socket.destroy())}`
  const config = {
    chain: CHAIN,
    listen: '127.0.0.1:0',
    node_url: nowhere,
    beacon_url: nowhere,
    relays: [{ url: nowhere }],
  }
  const enclave = await boot(
    manifestOf({
      signer: { use: 'signer', config: { chain: CHAIN, generate_keys: 1 } },
      builder: { use: 'builder', config: { ...config, flashtestation: false } },
      gateway: { use: 'gateway', config },
    }),
  )
  for (const [listener, bodyBytes, method] of [
    ['builder.orders', 8 * MIB, 'eth_chainId'],
    ['gateway.api', 4 * MIB, 'slots'],
  ]) {
    const url = enclave.endpoints[listener]
    const { socket, certificate: ca } = await connectAttested(url, enclave.checks)
    socket.destroy()
    const hogs = []
    while (hogs.length < 16) hogs.push(await unfinishedPost(url, bodyBytes, { ca }))
    const refusals = []
    await eventually(async () => {
      const body = JSON.stringify({ id: 1, method })
      const { error } = (await enclave.fetch('/', { listener, method: 'POST', body })).json()
      if (error) refusals.push(error.message)
      else expect(hogs[0].heard()).toMatch(/^HTTP\/1.1 503.*Open requests are over the limit/s)
    })
    expect(refusals).toEqual([])
    for (const hog of hogs) hog.destroy()
  }
})

test("silent connections use up the descriptors neither of PBS nor of a module's own server", async () => {
  // Each request needs a new connection to the relay, and so a descriptor.
  const relay = await startRelay()
  relay.server.prependListener('request', (_, response) => response.setHeader('connection', 'close'))
  relay.offer(makeBlock(), 7n)
  const greeter = await tcpServer((socket) => socket.end('hello'))
  const own = puppet({ listen: { api: { address: '127.0.0.1:0' } }, connect: [greeter] })
  const host = await runHost(manifestFile(manifestOf({ pbs: pbsEntry({ relay }), own })), withOpenFiles(256))

  const url = host.endpoints['pbs.api']
  const beaconNode = await dial(url)
  const bids = async (count) => {
    beaconNode.write(`GET /eth/v1/builder/header/${SLOTS.fulu}/${PARENT_HASH}/${PROPOSER} HTTP/1.1\r\nhost: a\r\n\r\n`)
    const statuses = () => beaconNode.heard().match(/HTTP\/1.1 \d+/g)
    await eventually(() => expect(statuses()).toHaveLength(count))
    expect(statuses().at(-1)).toBe('HTTP/1.1 200')
  }
  await bids(1)
  const silent = await dialMany(url, 400)
  await eventually(() => expect(silent.filter(({ destroyed }) => destroyed).length).toBeGreaterThan(400 - 256))
  await bids(2)
  expect(await pbsClient(url).best()).toBe(7n)
  expect([silent[0].destroyed, silent.at(-1).destroyed]).toEqual([true, false])

  // This server opens a connection of its own for each client, so each takes two descriptors.
  await host.inModule(
    'own',
    ({ network, require }, target) => {
      const [name, port] = target.split(':')
      const server = require('node:http').createServer(({ socket }, response) => response.end(socket.backEnd.read()))
      network.listen('api', (socket) => {
        socket.backEnd = require('node:net').connect({ host: name, port, allowHalfOpen: true })
        socket.backEnd.on('error', () => socket.destroy()).once('readable', () => server.emit('connection', socket))
        socket.once('close', () => socket.backEnd.destroy())
      })
    },
    greeter,
  )
  const others = await dialMany(host.endpoints['own.api'], 400)
  await eventually(() => expect(others[0].destroyed).toBe(true))
  expect(await (await fetch(host.endpoints['own.api'])).text()).toBe('hello')
})

test('silent connections that wait for a busy module do not keep a newcomer out', async () => {
  const enclave = await boot(manifestOf({ busy: puppet({ listen: { api: { address: '127.0.0.1:0' } } }) }))
  await enclave.inModule('busy', ({ network }) => network.listen('api', (socket) => socket.end('served')))
  const [{ pid }] = enclave.starts('busy')
  const url = enclave.endpoints['busy.api']
  process.kill(pid, 'SIGSTOP')
  const silent = await dialMany(url, 1100)
  const newcomer = await dial(url)
  await Promise.race(silent.map(({ gone }) => gone))
  process.kill(pid, 'SIGCONT')
  await newcomer.gone
  expect(newcomer.heard()).toBe('served')
})
