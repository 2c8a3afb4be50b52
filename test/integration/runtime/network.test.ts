import { createHash, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { get } from 'node:https'
import { connect } from 'node:net'
import { join } from 'node:path'
import { text } from 'node:stream/consumers'
import { connectAttested } from 'redoubt/attestation'
import { describe, expect, onTestFinished, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import {
  boot,
  eventually,
  failureOf,
  manifestOf,
  open,
  puppet,
  sharedEnclave,
  tcpServer,
} from '../../support/enclaves.js'
import { ROOT } from '../../support/folders.js'
import { freePort } from '../../support/free-port.js'

const listen = { plain: { address: '127.0.0.1:0' }, api: { address: '127.0.0.1:0', tls: 'attested' } }
const readGreeting = async ({ network, require }, target) =>
  require('node:stream/consumers').text(await network.connect(target))

describe.each([
  ['in the sandbox', true],
  ['without a sandbox', false],
])('%s', (_, sandbox) => {
  test('a module connects where it was granted, and loses nothing that the server sends first', async () => {
    const granted = await tcpServer((socket) => socket.end('hello'))
    let reached = false
    const other = await tcpServer(() => {
      reached = true
    })
    const enclave = await boot(manifestOf({ m: puppet({ connect: [granted] }) }), { sandbox })
    const greetings = await Promise.all(Array.from({ length: 20 }, () => enclave.inModule('m', readGreeting, granted)))
    expect(new Set(greetings)).toEqual(new Set(['hello']))
    expect(await failureOf(enclave.inModule('m', readGreeting, other))).toMatchObject({
      code: 'CONNECT_NOT_GRANTED',
      message: `m may not connect to ${other}. Add it to connect in [modules.m].`,
    })
    expect(reached).toBe(false)
  })

  const enclave = sharedEnclave(manifestOf({ m: puppet({ listen }) }), { sandbox })

  test.each(['plain', 'api'])(
    "the %s listener carries 8 MiB with half-close, and shows the peer's address",
    async (name) => {
      await enclave.inModule(
        'm',
        ({ network, require }, listener) =>
          network.listen(
            listener,
            require('node:net').createServer({ allowHalfOpen: true }, (socket) => {
              const hash = require('node:crypto').createHash('sha256')
              socket.on('data', (chunk) => hash.update(chunk))
              socket.on('end', () => socket.end(`${hash.digest('hex')} ${socket.remoteAddress}:${socket.remotePort}`))
            }),
          ),
        name,
      )
      const url = enclave.endpoints[`m.${name}`]
      const socket =
        name === 'api'
          ? (await connectAttested(url, { ...enclave.checks, allowNoSandbox: !sandbox })).socket
          : connect(new URL(url).port, '127.0.0.1')
      if (socket.connecting) await once(socket, 'connect')
      const data = randomBytes(8 * 2 ** 20)
      const expected = `${createHash('sha256').update(data).digest('hex')} 127.0.0.1:${socket.localPort}`
      expect(await text(socket.end(data))).toBe(expected)
    },
  )
})

test('a refused connection is an error with its code', async () => {
  const closed = `127.0.0.1:${await freePort()}`
  const enclave = await boot(manifestOf({ m: puppet({ connect: [closed] }) }))
  expect((await failureOf(enclave.inModule('m', readGreeting, closed))).code).toBe('ECONNREFUSED')
})

test('an operator-chosen target opens once it is provisioned, and shows as such', async () => {
  const target = await tcpServer((socket) => socket.end('chosen'))
  const enclave = await boot(manifestOf({ m: puppet({ connect: [{ secret: 'node' }] }) }))
  expect((await failureOf(enclave.inModule('m', readGreeting, target))).code).toBe('CONNECT_NOT_GRANTED')
  expect((await enclave.provision({ 'm.node': 'not a URL' })).ok).toBe(false)
  await enclave.provision({ 'm.node': `http://${target}/private-token\n` })
  expect(await enclave.inModule('m', readGreeting, target)).toBe('chosen')
  const { socket, attestation } = await connectAttested(enclave.endpoints.control, enclave.checks)
  socket.destroy()
  expect(attestation.modules[0].grants).toMatchObject({ connect: [{ secret: 'node' }], secrets: ['node'] })
})

test('each listener has its own certificate, which plain TLS clients can pin across module restarts', async () => {
  const enclave = await boot(manifestOf({ m: puppet({ listen }) }))
  const serve = () =>
    enclave.inModule('m', ({ network, require }) =>
      network.listen(
        'api',
        require('node:http').createServer((_, response) => response.end('from m')),
      ),
    )
  const [api, control] = await Promise.all(
    ['m.api', 'control'].map((name) => connectAttested(enclave.endpoints[name], enclave.checks)),
  )
  for (const { socket } of [api, control]) socket.destroy()
  expect([api.listener, control.listener]).toEqual(['m.api', 'control'])
  expect((await enclave.fetch('/v1/certificate')).text).toBe(control.certificate)

  const fetchPinned = async (ca) =>
    text((await once(get(enclave.endpoints['m.api'], { ca, agent: false }), 'response'))[0])
  await serve()
  expect(await fetchPinned(api.certificate)).toBe('from m')
  expect((await failureOf(fetchPinned(control.certificate))).code).toMatch(/SELF_SIGNED/)
  process.kill(enclave.starts('m')[0].pid, 'SIGKILL')
  await eventually(() => expect(enclave.starts('m')).toHaveLength(2))
  await serve()
  expect(await fetchPinned(api.certificate)).toBe('from m')
})

test('a listener that was not granted, or a port in use, is named in the error', async () => {
  const taken = await tcpServer(() => {})
  const error = await failureOf(open(manifestOf({ m: puppet({ listen: { api: { address: taken } } }) })))
  expect(error).toMatchObject({
    code: 'LISTEN_FAILED',
    message: expect.stringContaining(`m.api cannot listen on ${taken}: the port is in use`),
  })
  const enclave = await boot(manifestOf({ m: puppet() }))
  expect((await failureOf(enclave.inModule('m', ({ network }) => network.listen('api', () => {})))).code).toBe(
    'LISTEN_NOT_GRANTED',
  )
})

test('connections wait for a module that is busy or restarting', async () => {
  const enclave = await boot(manifestOf({ m: puppet({ listen }) }))
  await enclave.inModule('m', ({ network }) => {
    network.listen('plain', (socket) => socket.end('served'))
    setTimeout(() => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500))
  })
  const { port } = new URL(enclave.endpoints['m.plain'])
  const answers = await Promise.all(Array.from({ length: 400 }, () => text(connect(port, '127.0.0.1'))))
  expect(new Set(answers)).toEqual(new Set(['served']))

  process.kill(enclave.starts('m')[0].pid, 'SIGKILL')
  await eventually(() => expect(enclave.health().modules.m.restarts).toBe(1))
  expect(await enclave.inModule('m', () => 'after the restart')).toBe('after the restart')
})

test("one address cannot use up the host's connections, nor the descriptors that a restart needs", async () => {
  const command = ['sh', '-c', 'ulimit -n 256 && exec "$@"', 'sh', process.execPath, join(ROOT, 'dist/cli.js')]
  const host = await runHost(manifestFile(manifestOf({ m: puppet() })), { command })
  const { port } = new URL(host.endpoints.control)
  const hog = Array.from({ length: 240 }, () =>
    connect({ port, host: '127.0.0.1', localAddress: '127.0.0.2' }).on('error', () => {}),
  )
  onTestFinished(() => hog.map((socket) => socket.destroy()))
  await Promise.all(hog.map((socket) => once(socket, 'connect')))
  expect((await host.fetch('/metrics')).text).toContain('code="TOO_MANY_CONNECTIONS"')
  process.kill(host.starts('m')[0].pid, 'SIGKILL')
  await eventually(() => expect(host.starts('m')).toHaveLength(2))
})
