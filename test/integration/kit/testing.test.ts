import { join } from 'node:path'
import { defineContract } from 'redoubt/module'
import { startModule } from 'redoubt/testing'
import { expect, onTestFinished, test } from 'vitest'
import * as z from 'zod'
import { manifestFile } from '../../support/commands.js'
import { eventually, failureOf, manifestOf } from '../../support/enclaves.js'
import { folderWith, ROOT } from '../../support/folders.js'

async function start(body, options) {
  const module = await startModule(
    join(folderWith({ 'm.ts': `export default { name: 'm', start() {}, ${body} }` }), 'm.ts'),
    options,
  )
  onTestFinished(module.close)
  return module
}

test('the module runs sandboxed, with its settings and secrets, and a typed client calls it', async () => {
  const contract = defineContract({ tell: { reply: z.array(z.string()) } })
  const module = await start(
    `services: { tell: async (_, { context: { settings, secrets }, caller }) => [settings.a, await secrets.text('key'), caller] }`,
    { contract, config: { a: 'set' }, secrets: { key: 'sent' } },
  )
  expect(await module.client.tell()).toEqual(['set', 'sent', 'test'])
  expect(module.logs.find(({ module, msg }) => module === 'm' && msg === 'Started').confinement).toContain('seccomp')
  expect((await module.fetch('control', '/health')).status).toBe(200)
  expect((await failureOf(module.bus.call('m.other'))).message).toContain('`serves`')
})

test('stand-ins answer during the start, stream, fail, and see who calls', async () => {
  const standIns = {
    oracle: {
      price: (pair, { caller }) => `${pair} for ${caller}`,
      async *ticks() {
        for (let tick = 0; tick < 100; tick++) yield tick
      },
      down() {
        throw new Error('No feed')
      },
    },
  }
  const { logs } = await start(
    `async start({ bus, log }) {
      let sum = 0
      for await (const tick of bus.stream('oracle.ticks')) sum += tick
      log.info('Got', { sum, price: await bus.call('oracle.price', 'ETH'), down: await bus.call('oracle.down').catch((error) => error.message) })
    }`,
    { standIns },
  )
  await eventually(() =>
    expect(logs.find(({ msg }) => msg === 'Got')?.data).toEqual({
      sum: 4950,
      price: 'ETH for m',
      down: 'The stand-in threw: No feed',
    }),
  )
})

test('the slot clock stands still until the test moves it', async () => {
  const timing = { genesisTime: 1_000_000, slotSeconds: 12 }
  const { clock, bus } = await start(
    `services: {
      now: (_, { context }) => context.clock.now(),
      slots: (_, { context, signal }) => context.clock.slots(context.settings, { signal }),
      wait: (time, { context }) => context.clock.until(time).then(() => context.clock.slot(context.settings)),
    }`,
    { serves: ['now', 'slots', 'wait'], config: timing, clock: { ...timing, slot: 5 } },
  )
  const slots = bus.stream('m.slots')[Symbol.asyncIterator]()
  const first = slots.next()
  const waiting = bus.call('m.wait', 1_000_100_000, { timeoutMs: 60_000 })
  expect(await bus.call('now')).toBe(1_000_060_000)
  await clock.advance(11_999)
  expect([clock.slot(), await bus.call('m.now')]).toEqual([5, 1_000_071_999])
  await clock.advance(1)
  expect((await first).value).toBe(6)
  await clock.toSlot(9)
  expect([(await slots.next()).value, await waiting]).toEqual([9, 9])
  await slots.return()
})

test("with the devnet, the module reaches its node and the enclave's signer", async () => {
  const module = await start(
    `services: { async look(_, { context: { settings, bus } }) {
      const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method: 'eth_blockNumber', params: [] })
      const { result } = await (await fetch(settings.rpc, { method: 'POST', body })).json()
      return [Number(result), (await bus.call('signer.pubkeys')).pubkeys.length]
    } }`,
    {
      devnet: { manual: true },
      config: ({ endpoints }) => ({ rpc: endpoints.rpc }),
      calls: ['signer.pubkeys'],
      serves: ['look'],
    },
  )
  const { number } = await module.devnet.propose()
  expect(await module.bus.call('m.look')).toEqual([number, 1])
})

test("a manifest's fixed ports do not keep two tests apart", async () => {
  const modules = await Promise.all(
    [1, 2].map(() => startModule(join(ROOT, 'examples/starter/redoubt.toml'), { platform: 'sim-nitro' })),
  )
  for (const module of modules) onTestFinished(module.close)
  const replies = await Promise.all(
    modules.map(async (module) => (await module.fetch('api', '/commit', { method: 'POST', body: 'a' })).json()),
  )
  expect(new Set(replies.map(({ pubkey }) => pubkey)).size).toBe(2)
})

test('what keeps a module from running is the rejection', async () => {
  const waits = "async start({ secrets }) { throw new Error('Bad ' + (await secrets.get('key')).length) }"
  const source = `export default { name: 'm', ${waits} }`
  const manifest = (modules) => manifestFile(manifestOf(modules), { 'm.ts': source })
  const m = { source: './m.ts', secrets: ['key'] }
  for (const [starting, message] of [
    [() => startModule(manifest({ m })), /The module m cannot start without "key"/],
    [() => startModule(manifest({ m }), { secrets: { key: 'abc' } }), /The module m failed to start: Bad 3/],
    [() => startModule(manifest({ m, n: m })), /option `name`.* m, n/],
    [() => startModule(join(folderWith(), 'none.ts')), /none\.ts does not exist/],
    [() => start('', { standins: {} }), /Did you mean "standIns"/],
    [() => start('', { devnet: true, clock: { genesisTime: 0, slotSeconds: 1 } }), /manual: true/],
    [async () => (await start('')).clock.advance(1), /option clock/],
  ]) {
    expect((await failureOf(starting())).message).toMatch(message)
  }
})
