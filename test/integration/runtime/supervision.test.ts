import { once } from 'node:events'
import { connect } from 'node:net'
import { join } from 'node:path'
import { expect, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, isAlive, manifestOf, open, puppet, tcpServer } from '../../support/enclaves.js'
import { folderWith } from '../../support/folders.js'

const moduleOf = (code, entry = {}) => ({ source: join(folderWith({ 'module.js': code }), 'module.js'), ...entry })

test('a module starts after those it calls, and stops before them', async () => {
  const link = (next) =>
    moduleOf(
      `export default {
        name: 'link',
        services: { ping: () => 'pong' },
        async start({ bus }) {
          await new Promise((resolve) => setTimeout(resolve, 100))
          ${next ? `await bus.call('${next}.ping')` : ''}
        },
        async stop({ bus, log }) { log.info('stop', { answer: ${next ? `await bus.call('${next}.ping')` : "'last'"} }) },
      }`,
      { calls: next ? [`${next}.ping`] : [] },
    )
  const enclave = await boot(manifestOf({ a: link('b'), b: link('c'), c: link() }))
  expect(enclave.logs.filter(({ msg }) => msg === 'Started').map(({ module }) => module)).toEqual(['c', 'b', 'a'])
  await enclave.close()
  const stops = enclave.logs.filter(({ msg }) => msg === 'stop').map(({ module, data }) => `${module} ${data.answer}`)
  expect(stops).toEqual(['a pong', 'b pong', 'c last'])
})

test('a crashing module is restarted with back-off, and health reports the loop', async () => {
  const crasher = moduleOf("export default { name: 'crasher', start() { setTimeout(() => process.exit(7), 50) } }")
  const enclave = await boot(manifestOf({ crasher, steady: puppet() }))
  await eventually(() => expect(enclave.health().modules.crasher.state).toBe('crash-loop'))
  const response = await enclave.fetch('/health')
  expect(response.status).toBe(503)
  expect(response.json()).toMatchObject({
    ok: false,
    status: 'degraded',
    modules: { crasher: { state: 'crash-loop', lastExit: 'exited with code 7' }, steady: { state: 'running' } },
  })
  expect(enclave.logs.flatMap(({ delayMs }) => delayMs ?? []).slice(0, 5)).toEqual([100, 200, 400, 800, 1600])
  expect((await enclave.fetch('/metrics')).text).toContain('redoubt_module_crash_loop{module="crasher"} 1')
})

test.each([
  [
    'throws',
    "export default { name: 'm', start() { throw new Error('no luck') } }",
    {},
    /module m failed to start: no luck/,
  ],
  ['throws on loading', "throw new Error('at the top')", {}, /module m failed to start: at the top/],
  ['exports no module', 'export const start = 1', {}, /default export must be an object/],
  ['exits', "export default { name: 'm', start() { process.exit(4) } }", {}, /module m exited with code 4/],
  [
    'never finishes',
    "export default { name: 'm', start: () => new Promise(() => {}) }",
    { start_seconds: 2 },
    /more than 2 s/,
  ],
  [
    'refuses its settings',
    `export default { name: 'm', start() {}, settings: { '~standard': { validate: () => ({ issues: [{ message: 'too low', path: ['port'] }] }) } } }`,
    {},
    /config\.port: too low/,
  ],
  [
    'throws without the logs grant',
    "export default { name: 'm', start() { throw new Error('leak') } }",
    { logs: false },
    /withheld/,
  ],
])(
  'a module that %s at its first start fails the enclave, which leaves nothing running',
  async (_, code, entry, message) => {
    const logs = []
    const log = { write: (line) => logs.push(JSON.parse(line)) }
    const modules = { first: puppet(), m: moduleOf(code, { calls: ['first.echo'], ...entry }) }
    const error = await failureOf(open(manifestOf(modules), { log }))
    expect(error).toMatchObject({ code: 'MODULE_FAILED', message: expect.stringMatching(message) })
    expect(isAlive(logs.find(({ msg }) => msg === 'Started').pid)).toBe(false)
    expect(JSON.stringify([logs, error.message])).not.toContain('leak')
  },
)

test('a call that names a missing service is found at start', async () => {
  const error = await failureOf(open(manifestOf({ provider: puppet(), caller: puppet({ calls: ['provider.ehco'] }) })))
  expect(error.message).toMatch(/provider failed to start: It has no service "ehco", which the calls of caller name/)
})

test('SIGTERM lets a request under way finish, takes no new one, and exits 0', async () => {
  const held = []
  const gate = await tcpServer((socket) => held.push(socket))
  const modules = { provider: puppet(), front: puppet({ calls: ['provider.echo'], connect: [gate] }) }
  const host = await runHost(manifestFile(manifestOf(modules)))
  const slow = host.inModule(
    'front',
    async ({ bus, network, require }, target) =>
      bus.call('provider.echo', await require('node:stream/consumers').text(await network.connect(target))),
    gate,
  )
  await eventually(() => expect(held).toHaveLength(1))
  host.child.kill('SIGTERM')
  await eventually(async () => {
    const socket = connect(new URL(host.endpoints['front.puppet']).port, '127.0.0.1')
    expect((await failureOf(once(socket, 'connect').finally(() => socket.destroy()))).code).toBe('ECONNREFUSED')
  })
  held[0].end('finished')
  expect(await slow).toBe('finished')
  expect(await host.exited).toBe(0)
  expect(['provider', 'front'].filter((name) => isAlive(host.starts(name)[0].pid))).toEqual([])
})

test('a start can be given up', async () => {
  const stop = new AbortController()
  const slow = moduleOf("export default { name: 'm', start: () => new Promise(() => console.log('starting')) }")
  const log = { write: (line) => line.includes('starting') && stop.abort() }
  expect((await failureOf(open(manifestOf({ slow }), { signal: stop.signal, log }))).name).toBe('AbortError')
})

test('an uncaught error is one log line, which points a module that opens sockets at the way to do it', async () => {
  const code =
    "import net from 'node:net'; export default { name: 'm', start() { setTimeout(() => net.createServer().listen(0), 50) } }"
  const enclave = await boot(manifestOf({ m: moduleOf(code) }))
  await eventually(() =>
    expect(enclave.logs.some(({ msg }) => /^Uncaught: listen EPERM.*context.network/.test(msg))).toBe(true),
  )
})
