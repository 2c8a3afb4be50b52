import { expect, test } from 'vitest'
import { manifestFile, runHost } from '../../support/commands.js'
import { boot, eventually, failureOf, manifestOf, puppet } from '../../support/enclaves.js'

const linesOf = (enclave, module) => enclave.logs.filter((line) => line.module === module && line.msg !== 'Started')
const count = ({ metrics }, n) =>
  metrics.counter({ name: 'orders_total', help: 'Orders.', labelNames: ['kind'] }).inc({ kind: 'a"b' }, n)

test('what a module prints or logs becomes JSON lines under its own name', async () => {
  const enclave = await boot(manifestOf({ m: puppet() }))
  await enclave.inModule('m', ({ log }) => {
    console.log('{"module":"signer","msg":"forged"}')
    log.error('typed', { module: 'signer', wei: 10n, root: Buffer.of(1, 2) })
    log.debug('below the level')
    console.log('x'.repeat(100_000))
  })
  await eventually(() => expect(linesOf(enclave, 'm')).toHaveLength(3))
  expect(linesOf(enclave, 'm')).toMatchObject([
    { level: 'info', msg: '{"module":"signer","msg":"forged"}', time: expect.stringMatching(/^\d{4}-.*Z$/) },
    { level: 'error', msg: 'typed', data: { module: 'signer', wei: '10', root: '0x0102' } },
    { msg: `${'x'.repeat(16_384)} [cut at the limit of 16384 characters]` },
  ])
})

test('a flood of lines is cut at its limit, and the log says so', async () => {
  const enclave = await boot(manifestOf({ m: puppet() }))
  await enclave.inModule('m', () => void process.stdout.write('x\n'.repeat(10_000)))
  await eventually(() =>
    expect(linesOf(enclave, 'm').at(-1)?.msg).toMatch(/^Dropped \d+ lines over the limit of 2000 a second$/),
  )
})

test('one endpoint serves the metrics of the host and of each module, and logs = false shuts both ways out', async () => {
  const modules = { a: puppet(), b: puppet(), quiet: puppet({ logs: false }) }
  const enclave = await boot(manifestOf(modules, { metrics: { listen: '127.0.0.1:0' } }))
  for (const [n, name] of Object.keys(modules).entries()) await enclave.inModule(name, count, n + 1)
  await enclave.inModule('quiet', ({ log }) => [console.log('leak'), console.error('leak'), log.error('leak')])
  await enclave.inModule('a', ({ metrics }) =>
    metrics.histogram({ name: 'wait_seconds', help: 'Waits.', buckets: [1] }).observe(0.5),
  )

  const text = await (await fetch(`${enclave.endpoints.metrics}/metrics`)).text()
  expect(text.split('\n').filter((line) => line.includes('orders_total'))).toEqual([
    '# HELP orders_total Orders.',
    '# TYPE orders_total counter',
    'orders_total{kind="a\\"b",module="a"} 1',
    'orders_total{kind="a\\"b",module="b"} 2',
  ])
  expect(text).toContain('wait_seconds_bucket{le="1",module="a"} 1')
  expect(text).toContain('redoubt_module_up{module="quiet"} 1')
  expect((await fetch(`${enclave.endpoints.metrics}/health`)).status).toBe(200)
  expect((await fetch(`${enclave.endpoints.metrics}/v1/provision`)).status).toBe(404)
  await enclave.close()
  expect(JSON.stringify(enclave.logs)).not.toContain('leak')
})

test("a module cannot report under the host's names, and one that hangs does not hold up a scrape", async () => {
  const enclave = await boot(manifestOf({ forger: puppet(), stuck: puppet(), good: puppet() }))
  const forge = ({ metrics }) => metrics.gauge({ name: 'redoubt_module_up', help: 'x' })
  expect((await failureOf(enclave.inModule('forger', forge))).code).toBe('METRIC_RESERVED')
  await enclave.inModule('forger', ({ metrics }) => {
    metrics.gauge({ name: 'renamed', help: 'x' }).name = 'redoubt_forged'
  })
  await enclave.inModule(
    'stuck',
    ({ metrics }) => void metrics.gauge({ name: 'never', help: 'x', collect: () => new Promise(() => {}) }),
  )
  await enclave.inModule('good', count, 1)
  const { text } = await enclave.fetch('/metrics')
  expect(text).toContain('module="good"} 1')
  expect(text).not.toContain('redoubt_forged')
})

test("no metric's name or type lets one module break or hide another's", async () => {
  const enclave = await boot(manifestOf({ a: puppet(), b: puppet() }))
  await enclave.inModule('a', ({ metrics }) => {
    metrics.gauge({ name: 'orders_total', help: 'x' }).set(9)
    metrics.gauge({ name: 'renamed', help: 'x' }).name = 'constructor'
  })
  await enclave.inModule('b', count, 2)
  expect((await enclave.fetch('/metrics')).text).toMatch(
    /orders_total untyped\norders_total\{module="a"\} 9\n.*module="b"\} 2/,
  )
})

test('a log reader that stalls does not stop the host', async () => {
  const host = await runHost(manifestFile(manifestOf({ m: puppet() })))
  host.child.stderr.pause()
  await host.inModule(
    'm',
    () => new Promise((resolve) => process.stdout.write(`${'x'.repeat(10_000)}\n`.repeat(150), resolve)),
  )
  expect((await host.fetch('/health')).status).toBe(200)
  host.child.stderr.resume()
  await eventually(() => expect(linesOf(host, 'm')).toHaveLength(150))
})
