// The log, the metrics and health are public, so a module without the logs grant must have no say in them.
import { createTdxSimulator } from 'redoubt/attestation'
import { expect, test } from 'vitest'
import { boot, eventually, manifestOf, puppet } from '../../support/enclaves.js'
import { freePort } from '../../support/free-port.js'

/** Runs in the module: the codes of many requests for a reload. */
async function askForReloads({ requestReload }, count) {
  const codes = new Set()
  for (let done = 0; done < count; done++) {
    codes.add(
      await requestReload().then(
        () => 'reloaded',
        (error) => error.code,
      ),
    )
  }
  return [...codes]
}

const scrape = async ({ endpoints }) => (await fetch(`${endpoints.metrics}/metrics`)).text()
/** The scrapes count themselves. */
const withoutScrapes = (text) =>
  text.replace(/^redoubt_connections_total\{listener="(metrics|mute.puppet)"\}.*\n/gm, '')

test('nothing that it asks of the host shows in the log, the metrics or health', async () => {
  const closed = `127.0.0.1:${await freePort()}`
  const mute = puppet({ logs: false, store: true, connect: [closed] })
  const enclave = await boot(manifestOf({ mute }, { metrics: { listen: '127.0.0.1:0' } }), { logLevel: 'debug' })
  const seen = async () => [enclave.logs.length, withoutScrapes(await scrape(enclave)), enclave.health()]
  const before = await seen()

  expect(await enclave.inModule('mute', askForReloads, 200)).toEqual(['RELOAD_UNAVAILABLE'])
  const codes = await enclave.inModule(
    'mute',
    async ({ attestation, health, network, store }, target) => {
      health.report('LEAK', 'a private order')
      await store.put('key', Buffer.alloc(2 ** 20))
      await attestation.statement(Buffer.from('a private order'))
      const attempts = [
        network.connect(target),
        network.connect('127.0.0.1:1'),
        store.put('k'.repeat(300), 1),
        attestation.flashtestation(Buffer.alloc(20)),
      ]
      return (await Promise.allSettled(attempts)).map(({ reason }) => reason.code)
    },
    closed,
  )
  expect(codes).toEqual(['ECONNREFUSED', 'CONNECT_NOT_GRANTED', 'REQUEST_INVALID', 'FLASHTESTATION_NOT_GRANTED'])
  expect(await seen()).toEqual(before)
})

test('it cannot choose the number in its exit, nor have the connections that it drops counted', async () => {
  const enclave = await boot(manifestOf({ mute: puppet({ logs: false }) }))
  await enclave.inModule('mute', () => {
    setTimeout(() => {
      // The host offers the next connection to a process that ends without taking it.
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 300)
      process.exit(173)
    })
  })
  await enclave.inModule('mute', () => {}).catch(() => {})
  await eventually(() => expect(enclave.health().modules.mute.restarts).toBe(1))
  expect(enclave.health().modules.mute.lastExit).toBe('exited')
  expect(enclave.logs.filter(({ level }) => level === 'error')).toMatchObject([{ msg: 'The module exited' }])
  expect((await enclave.fetch('/metrics')).text).not.toContain('redoubt_connections_refused_total{')
})

test('a fault in the host that it can cause at will is logged seldom, and without its text', async () => {
  const simulator = createTdxSimulator()
  const platform = { ...simulator, quote: (data) => simulator.quote(data) }
  const enclave = await boot(manifestOf({ mute: puppet({ logs: false }) }), { platform })
  platform.quote = async (data) => {
    throw new Error(`No quote for ${Buffer.from(data).toString('hex')}`)
  }
  const began = Date.now()
  await enclave.inModule('mute', async ({ attestation }) => {
    for (let count = 0; count < 20; count++) await attestation.statement(Buffer.of(count)).catch(() => {})
  })
  const errors = enclave.logs.filter(({ level }) => level === 'error').map(({ msg }) => msg)
  expect(new Set(errors)).toEqual(new Set([expect.stringContaining('withheld')]))
  expect(errors.length).toBeLessThanOrEqual(2 + (Date.now() - began) / 30_000)
})

test('on the platform none it cannot reload, and the requests of a module with the grant share their reloads', async () => {
  const enclave = await boot(manifestOf({ mute: puppet({ logs: false }), plain: puppet() }), { platform: 'none' })
  const lines = enclave.logs.length
  expect(await enclave.inModule('mute', askForReloads, 20)).toEqual(['RELOAD_NOT_GRANTED'])
  expect(enclave.logs).toHaveLength(lines)

  await enclave.inModule('plain', ({ requestReload }) => Promise.all(Array.from({ length: 20 }, requestReload)))
  const reloads = enclave.logs.filter(({ changed }) => changed).length
  expect(reloads).toBeGreaterThan(0)
  expect(reloads).toBeLessThan(20)
})
