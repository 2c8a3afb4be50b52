// The parent over a Unix socket. The same code over vsock runs in the system tests' guest.
import { createHash } from 'node:crypto'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { startParent } from 'redoubt/image'
import { expect, test } from 'vitest'
import { manifestFile, redoubt, runHost, runUntilReady } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, open, puppet, tcpServer } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'
import { echoServer, linkTo, parentFrom } from '../../support/parents.js'

const STORE_KEY = { 'store-key': '11'.repeat(32) }
const parentWith = (options, folder) => parentFrom(startParent, options, folder)
const stored = (entry = {}) => manifestOf({ m: puppet({ store: true, ...entry }) }, { store: { key: 'operator' } })

/** A log, and the text of its first warning that has `part` in it. */
function watchedLog(part) {
  const log = {}
  const warning = new Promise((resolve) => {
    log.write = (line) => {
      const { level, msg } = JSON.parse(line)
      if (level === 'warn' && msg.includes(part)) resolve(msg)
    }
  })
  return { log, warning }
}

const echoThrough = (enclave, target) =>
  enclave.inModule(
    'm',
    async ({ network, require }, to) =>
      require('node:stream/consumers').text((await network.connect(to)).end('there and back')),
    target,
  )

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
  const greeting = createHash('shake128', { outputLength: 2 ** 20 }).digest()
  const target = await tcpServer((socket) => socket.end(greeting))
  const parent = await parentWith({ allow: ['127.0.0.1:*'] })
  const enclave = await boot(manifestOf({ m: puppet({ connect: [target] }) }), { parent: parent.listen })
  const read = async ({ network, require }, to) => require('node:stream/consumers').buffer(await network.connect(to))
  expect(greeting.equals(await enclave.inModule('m', read, target))).toBe(true)
})

test('a target needs both the grant and the allow list', async () => {
  const granted = await echoServer()
  const allowed = await echoServer()
  const parent = await parentWith({ allow: [allowed] })
  const enclave = await boot(manifestOf({ m: puppet({ connect: [granted] }) }), { parent: parent.listen })
  expect(await failureOf(echoThrough(enclave, granted))).toMatchObject({
    code: 'CONNECT_NOT_ALLOWED',
    message: expect.stringContaining('--allow'),
  })
  expect((await failureOf(echoThrough(enclave, allowed))).code).toBe('CONNECT_NOT_GRANTED')
})

test('an enclave waits for a parent that starts late, and loses nothing when it is killed', async () => {
  const folder = folderWith()
  const listen = `unix:${join(folder, 'socket')}`
  const startDaemon = () => runUntilReady(['parent', '--listen', listen, '--state', folder, '--json'])
  const { log, warning } = watchedLog(listen)
  const booting = boot(stored(), { parent: listen, log })
  expect(await warning).toContain('Waiting for the parent')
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
  const { log, warning } = watchedLog('parent')
  const second = boot(manifestOf({}), { parent: parent.listen, log })
  expect(await warning).toContain('The parent serves another enclave')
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

test('a port can be published elsewhere, and one that is taken stops the enclave with the reason', async () => {
  const parent = await parentWith({ publish: { control: '127.0.0.2:0' } })
  const { control } = (await boot(manifestOf({}), { parent: parent.listen })).endpoints
  expect(control).toMatch(/^https:\/\/127\.0\.0\.2:\d+$/)
  const other = await parentWith({ publish: { control: new URL(control).host } })
  expect((await failureOf(open(manifestOf({}), { parent: other.listen }))).message).toMatch(
    /On the parent, control .* in use/,
  )
})

test('a start that waits for its parent can be given up', async () => {
  const stop = new AbortController()
  const parent = `unix:${join(folderWith(), 'none')}`
  const { log, warning } = watchedLog(parent)
  void warning.then(() => stop.abort())
  const failure = await failureOf(open(manifestOf({}), { parent, signal: stop.signal, log }))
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
