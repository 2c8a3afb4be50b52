// The parent over a Unix socket. The same code over vsock runs in the system tests' guest.
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { connect } from 'node:net'
import { join } from 'node:path'
import { buffer } from 'node:stream/consumers'
import { startParent } from 'redoubt/image'
import { expect, onTestFinished, test } from 'vitest'
import { parentSource } from '../../../image/init/time-sources.js'
import { encodeFrame, encodePayload } from '../../../runtime/bus/frame.js'
import { ParentLink } from '../../../runtime/parent/link.js'
import { manifestFile, redoubt, runHost, runUntilReady } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, open, puppet, tcpServer } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { freePort } from '../../support/free-port.js'

const STORE_KEY = { 'store-key': randomBytes(32) }
const stored = (entry = {}) => manifestOf({ m: puppet({ store: true, ...entry }) }, { store: { key: 'operator' } })

async function parentWith(options = {}, folder = folderWith()) {
  const logs = []
  const log = { write: (line) => logs.push(line) }
  const path = join(folder, 'socket')
  const parent = await startParent({
    listen: `unix:${path}`,
    state: join(folder, 'state'),
    metrics: '127.0.0.1:0',
    log,
    ...options,
  })
  onTestFinished(parent.close)
  const metric = async (name) => {
    const lines = (await (await fetch(`${parent.endpoints.metrics}/metrics`)).text()).split('\n')
    return Number(lines.find((line) => line.startsWith(`${name} `))?.split(' ')[1] ?? 0)
  }
  return { ...parent, folder, path, logs, metric }
}

function linkTo({ listen }) {
  const link = new ParentLink(listen, { onChange() {} })
  onTestFinished(() => link.close())
  return link
}

const echoThrough = (enclave, target) =>
  enclave.inModule(
    'm',
    async ({ network, require }, to) =>
      require('node:stream/consumers').text((await network.connect(to)).end('there and back')),
    target,
  )
const echoServer = () => tcpServer((socket) => Object.assign(socket, { allowHalfOpen: true }).pipe(socket))

test('ports, attested TLS, connections, the store, logs and metrics all pass through it', async () => {
  const target = await echoServer()
  const parent = await parentWith({ allow: [target] })
  const manifest = stored({ connect: [target], listen: { api: { address: '127.0.0.1:0', tls: 'attested' } } })
  const host = await runHost(manifestFile(manifest), { flags: ['--platform', 'sim-nitro', '--parent', parent.listen] })
  await host.provision(STORE_KEY)
  await eventually(async () => expect((await host.fetch('/health')).status).toBe(200))

  await host.inModule('m', async ({ network, store, log, require }) => {
    network.listen(
      'api',
      require('node:http').createServer(({ socket }, response) => response.end(socket.remoteAddress)),
    )
    await store.put('note', 'for nobody else')
    log.info('Hello from inside')
  })
  expect((await host.fetch('/', { listener: 'm.api' })).text).toBe('127.0.0.1')
  expect(await echoThrough(host, target)).toBe('there and back')

  const file = readFileSync(join(parent.folder, 'state/store/m.store'), 'latin1')
  expect([file.slice(0, 8), file.includes('nobody'), file.length > 76]).toEqual(['RDBTSTOR', false, true])
  await eventually(() => expect(parent.logs.join()).toContain('"module":"m","msg":"Hello from inside"'))
  expect(await parent.metric('redoubt_module_up{module="m"}')).toBe(1)
  expect(await parent.metric('redoubt_parent_connections_total{direction="outbound"}')).toBe(1)
  host.child.kill('SIGTERM')
  expect(await host.exited).toBe(0)
  await eventually(async () => expect((await fetch(`${parent.endpoints.metrics}/health`)).status).toBe(503))
})

test('a server that speaks first loses nothing on the way', async () => {
  const greeting = randomBytes(2 ** 20)
  const target = await tcpServer((socket) => socket.end(greeting))
  const parent = await parentWith({ allow: ['127.0.0.1:*'] })
  const enclave = await boot(manifestOf({ m: puppet({ connect: [target] }) }), { parent: parent.listen })
  const read = async ({ network, require }, to) => require('node:stream/consumers').buffer(await network.connect(to))
  expect(greeting.equals(await enclave.inModule('m', read, target))).toBe(true)
})

test('a target needs both the grant and the allow list', async () => {
  const [granted, allowed] = [await echoServer(), await echoServer()]
  const parent = await parentWith({ allow: [allowed] })
  const enclave = await boot(manifestOf({ m: puppet({ connect: [granted] }) }), { parent: parent.listen })
  expect(await failureOf(echoThrough(enclave, granted))).toMatchObject({
    code: 'CONNECT_NOT_ALLOWED',
    message: expect.stringContaining('--allow'),
  })
  expect((await failureOf(echoThrough(enclave, allowed))).code).toBe('CONNECT_NOT_GRANTED')
})

test.each([
  ['*.0.0.1:PORT', true],
  ['*:PORT', true],
  ['http://127.0.0.1:PORT/path', true],
  ['*.27.0.0.1:PORT', false],
  ['127.0.0.2:*', false],
  ['*:1', false],
])('the allowed target %s lets a loopback server be reached: %s', async (entry, isAllowed) => {
  const target = await echoServer()
  const link = linkTo(await parentWith({ allow: [entry.replace('PORT', target.split(':')[1])] }))
  const outcome = await link.open('connect', target).then(
    (socket) => socket.destroy() && 'open',
    ({ code }) => code,
  )
  expect(outcome).toBe(isAllowed ? 'open' : 'CONNECT_NOT_ALLOWED')
})

test('refused, reset, silent and garbled connections leave nothing behind, beyond every limit', async () => {
  const [good, resets, dead] = [
    await echoServer(),
    await tcpServer((socket) => socket.resetAndDestroy()),
    `127.0.0.1:${await freePort()}`,
  ]
  const parent = await parentWith({ allow: ['127.0.0.1:*'] })
  const link = linkTo(parent)
  const raw = () =>
    connect(parent.path)
      .on('error', () => {})
      .resume()
  const closed = (socket) => new Promise((resolve) => socket.once('close', resolve))

  const silent = []
  for (let count = 0; count < 300; count++) await once(silent.at(silent.push(raw()) - 1), 'connect')
  const unknown = encodeFrame({ kind: 1, id: 1, context: 0, port: 99, amount: 0, payload: encodePayload(null) })
  for (const bytes of [Buffer.from('GET / HTTP/1.1\r\n\r\n'), Buffer.of(0, 0, 0, 2, 1, 2), Buffer.of(0, 0), unknown])
    await closed(raw().end(bytes))
  expect((await failureOf(link.open('accept', 'no such ticket'))).code).toBe('TICKET_UNKNOWN')
  expect((await failureOf(link.open('bus', { format: 2 }))).code).toBe('PARENT_FORMAT')
  for (let round = 0; round < 90; round++) {
    const failures = await Promise.all(Array.from({ length: 50 }, () => failureOf(link.open('connect', dead))))
    expect([...new Set(failures.map(({ code }) => code))]).toEqual(['ECONNREFUSED'])
    await link.open('connect', resets).then(
      (socket) => closed(socket.resume().end()),
      () => {},
    )
    ;(await link.open('connect', good)).destroy()
  }

  expect(String(await buffer((await link.open('connect', good)).end('still here')))).toBe('still here')
  await eventually(async () => expect(await parent.metric('redoubt_parent_open_connections')).toBe(0))
  expect(silent.filter((socket) => !socket.destroyed)).toEqual([])
})

test('an enclave waits for a parent that starts late, and loses nothing when it is killed', async () => {
  const folder = folderWith()
  const listen = `unix:${join(folder, 'socket')}`
  const startDaemon = () => runUntilReady(['parent', '--listen', listen, '--state', folder, '--json'])
  const logs = []
  const booting = boot(stored(), { parent: listen, log: { write: (line) => logs.push(line) } })
  await eventually(() => expect(logs.join()).toContain('Waiting for the parent'))
  let daemon = await startDaemon()
  const enclave = await booting
  await enclave.provision(STORE_KEY)
  await eventually(() => expect(enclave.health().ok).toBe(true))

  // Large values that replace each other, so that the file is rewritten on the way.
  await enclave.inModule('m', ({ store, state }) => {
    state.writing = (async () => {
      for (state.count = 0; !state.isDone; state.count++) {
        await store.put('large', Buffer.alloc(1.5 * 2 ** 20, state.count))
        await store.put(`row/${state.count}`, state.count)
      }
    })()
  })
  for (let round = 1; round <= 3; round++) {
    await eventually(async () =>
      expect(await enclave.inModule('m', ({ state }) => state.count)).toBeGreaterThan(5 * round),
    )
    daemon.child.kill('SIGKILL')
    await daemon.exited
    daemon = await startDaemon()
  }
  const stop = ({ state }) => Object.assign(state, { isDone: true }).writing.then(() => state.count)
  const count = await eventually(() => enclave.inModule('m', stop))
  await enclave.close()
  expect(statSync(join(folder, 'store/m.store')).size).toBeLessThan(10 * 2 ** 20)

  const next = await boot(stored(), { parent: listen })
  await next.provision(STORE_KEY)
  await eventually(() => expect(next.health().ok).toBe(true))
  const rows = await next.inModule(
    'm',
    ({ store }, length) => Promise.all(Array.from({ length }, (_, at) => store.get(`row/${at}`))),
    count,
  )
  expect(rows).toEqual([...Array(count).keys()])
})

test('a store that the parent has altered is refused', async () => {
  const parent = await parentWith()
  const first = await open(stored(), { parent: parent.listen })
  await first.provision(STORE_KEY)
  await eventually(() => first.inModule('m', ({ store }) => store.put('key', 'value')))
  await first.close()
  const file = join(parent.folder, 'state/store/m.store')
  const bytes = readFileSync(file)
  bytes[bytes.length - 20] ^= 1
  writeFileSync(file, bytes)
  const second = await boot(stored(), { parent: parent.listen })
  expect((await second.provision(STORE_KEY)).results[0].error.code).toBe('STORE_ALTERED')
})

test('it serves one enclave at a time, and the next when that one has gone', async () => {
  const parent = await parentWith()
  const first = await boot(manifestOf({}), { parent: parent.listen })
  const logs = []
  const second = boot(manifestOf({}), { parent: parent.listen, log: { write: (line) => logs.push(line) } })
  await eventually(() => expect(logs.join()).toContain('The parent serves another enclave'))
  expect((await first.fetch('/health')).status).toBe(200)
  await first.close()
  expect((await (await second).fetch('/health')).status).toBe(200)
})

test('after a restart of the parent, its enclave comes before one that was waiting', async () => {
  const parent = await parentWith()
  const first = await boot(manifestOf({}), { parent: parent.listen })
  const waiting = linkTo(parent)
  await parent.close()
  const again = await parentWith({}, parent.folder)
  expect((await failureOf(waiting.call('claim', { session: 'next', resumes: false }))).code).toBe('PARENT_BUSY')
  await eventually(async () => expect(await again.metric('redoubt_parent_enclave_up')).toBe(1))
  await first.close()
  expect(await first.stopped).toBeUndefined()
})

test('an enclave that comes back after another has had the store stops, and leaves it whole', async () => {
  const parent = await parentWith()
  const first = await runHost(manifestFile(stored()), { flags: ['--platform', 'sim-nitro', '--parent', parent.listen] })
  await first.provision(STORE_KEY)
  await eventually(() => first.inModule('m', ({ store }) => store.put('first', 1)))
  first.child.kill('SIGSTOP')
  await parent.close()
  await parentWith({}, parent.folder)

  const inNext = async (step) => {
    const next = await open(stored(), { parent: parent.listen })
    await next.provision(STORE_KEY)
    return eventually(() => next.inModule('m', step)).finally(next.close)
  }
  await inNext(({ store }) => store.put('second', 2)).finally(() => first.child.kill('SIGCONT'))
  expect(await first.exited).toBe(1)
  expect(JSON.stringify(first.logs)).toContain('Another enclave has had the store')
  expect(await inNext(({ store }) => Promise.all([store.get('first'), store.get('second')]))).toEqual([1, 2])
})

test('the store needs the claim, and a name cannot leave its folder', async () => {
  const link = linkTo(await parentWith())
  expect((await failureOf(link.call('list', null))).code).toBe('PARENT_UNCLAIMED')
  await link.call('claim', { session: 'one', resumes: false })
  for (const name of ['../lock', '/etc/x', '.', 'a/b']) {
    expect((await failureOf(link.call('create', { name, bytes: Buffer.of(1) }))).code).toBe('PARENT_PROTOCOL')
  }
  expect(await link.call('list', null)).toEqual([])
})

test('it tells the time, and keeps control characters out of its log', async () => {
  const parent = await parentWith()
  const link = linkTo(parent)
  const before = Date.now()
  const time = await link.call('time', null)
  expect([time >= before, time <= Date.now()]).toEqual([true, true])
  expect(Math.abs(await parentSource(link).offsetMs())).toBeLessThanOrEqual(Date.now() - before)
  await link.call('log', ['one\n\x1b[2Jtwo'])
  expect(parent.logs).toEqual(['one\\n\\u001b[2Jtwo\n'])
})

test('it answers the heartbeat, and no other byte', async () => {
  const path = join(folderWith(), 'heartbeat')
  await parentWith({ heartbeat: `unix:${path}` })
  expect([...(await buffer(connect(path).end(Buffer.of(0xb7))))]).toEqual([0xb7])
  expect([...(await buffer(connect(path).end(Buffer.of(1))))]).toEqual([])
})

test('a port can be published elsewhere, and one that is taken stops the enclave with the reason', async () => {
  const address = `127.0.0.1:${await freePort()}`
  const parent = await parentWith({ publish: { control: address } })
  expect((await boot(manifestOf({}), { parent: parent.listen })).endpoints.control).toBe(`https://${address}`)
  const other = await parentWith({ publish: { control: address } })
  expect((await failureOf(open(manifestOf({}), { parent: other.listen }))).message).toMatch(
    /On the parent, control .* in use/,
  )
})

test('a start that waits for its parent can be given up', async () => {
  const stop = new AbortController()
  const log = { write: (line) => line.includes('Waiting for the parent') && stop.abort() }
  const failure = await failureOf(
    open(manifestOf({}), { parent: `unix:${join(folderWith(), 'none')}`, signal: stop.signal, log }),
  )
  expect(failure.code).toBe('PARENT_UNREACHABLE')
})

test('bad flags, and a socket or a state folder in use, are named', async () => {
  const parent = await parentWith()
  const free = ['--listen', `unix:${join(parent.folder, 'other')}`]
  for (const [flags, message] of [
    [['--listen', 'tcp:1'], 'vsock:PORT'],
    [['--listen', `unix:${join(parent.folder, 'no/such')}`], 'its folder does not exist'],
    [[...free, '--state', join(parent.folder, 'state/lock')], 'lock is a file'],
    [[...free, '--allow', 'relay.example'], 'must be host:port'],
    [[...free, '--publish', 'control'], '<listener>=<host>:<port>'],
    [['--listen', parent.listen], 'something else is there'],
    [[...free, '--state', join(parent.folder, 'state')], 'Another enclave is using'],
  ]) {
    const result = await redoubt(['parent', ...flags])
    expect([result.code, result.stderr]).toEqual([1, expect.stringContaining(message)])
  }
})
