import { expect, test } from 'vitest'
import { describeForEachUser, manifestFile, runHost } from '../../support/commands.js'
import { eventually, manifestOf, puppet } from '../../support/enclaves.js'

describeForEachUser('beside a bad module', (user) => {
  async function neighbourhood(bad = {}) {
    const manifest = manifestOf({
      service: puppet(),
      good: puppet({ calls: ['service.echo'], store: true }),
      bad: puppet({ calls: ['service.echo'], memory: '64MiB', ...bad }),
    })
    const host = await runHost(manifestFile(manifest), user)
    const health = async () => (await host.fetch('/health')).json().modules
    return {
      ...host,
      lastExit: () => eventually(async () => (await health()).bad.lastExit ?? Promise.reject(new Error('still up'))),
      /** Every call is answered rightly within its default deadline, and nobody else restarts. */
      async expectOthersUndisturbed() {
        const sum = await host.inModule('good', async ({ bus, store }) => {
          let total = 0
          for (let n = 1; n <= 100; n++) total += await bus.call('service.echo', n)
          await store.put('sum', total)
          return store.get('sum')
        })
        expect(sum).toBe(5050)
        expect(await health()).toMatchObject({
          good: { state: 'running', restarts: 0 },
          service: { state: 'running', restarts: 0 },
        })
      },
    }
  }

  test('one that spins is restarted, and the others go on', async () => {
    const host = await neighbourhood({ hang_seconds: 2 })
    await host.inModule(
      'bad',
      () =>
        void setTimeout(() => {
          for (;;);
        }, 20),
    )
    await host.expectOthersUndisturbed()
    expect(await host.lastExit()).toBe('did not answer for 2 s (hang_seconds)')
    await eventually(() => expect(host.starts('bad')).toHaveLength(2))
  })

  test('one that floods a service and its log does not crowd the others out', async () => {
    const host = await neighbourhood({ memory: '256MiB' })
    await host.inModule('bad', ({ bus, state }) => {
      state.calls = 0
      const flood = async () => {
        while (!state.done) {
          await bus.call('service.echo', Buffer.alloc(2048))
          if (state.calls++ < 20_000) console.log('noise')
        }
      }
      for (let lane = 0; lane < 1000; lane++) flood()
    })
    await host.expectOthersUndisturbed()
    expect(await host.inModule('bad', ({ state }) => Object.assign(state, { done: true }).calls)).toBeGreaterThan(100)
  })

  test('one that writes raw calls and never reads the answers holds up only itself', async () => {
    const host = await neighbourhood({ hang_seconds: 3 })
    await host.inModule('bad', ({ require }) => {
      setTimeout(() => {
        // Calls to service.echo, which is context 5 and port 1024, each under a new ID.
        const frame = Buffer.from([0, 0, 0, 13, 0x86, 1, 0x1a, 0, 0, 0, 0, 5, 0x19, 4, 0, 0, 0xf6])
        for (let id = 1000; ; id++) {
          frame.writeUInt32BE(id, 7)
          try {
            require('node:fs').writeSync(3, frame)
          } catch {}
        }
      }, 20)
    })
    await host.expectOthersUndisturbed()
    expect(await host.lastExit()).toContain('did not answer')
    await host.expectOthersUndisturbed()
  })

  test.each([
    ['random bytes', 'ffffffff0102030405', 'the limit is 16777216'],
    ['a body that is no frame', '00000003010203', 'not a CBOR array'],
    ['a value with a tag', '0000000b8601010519040000d81b80', 'CBOR tag 27'],
    ['an answer to no call', '00000007860517000000f6', 'is not open'],
  ])('one that sends %s is restarted, and the others go on', async (_, hex, reason) => {
    const host = await neighbourhood()
    await host.inModule(
      'bad',
      ({ require }, bytes) => void setTimeout(() => require('node:fs').writeSync(3, bytes), 20),
      Buffer.from(hex, 'hex'),
    )
    expect(await host.lastExit()).toContain(reason)
    await host.expectOthersUndisturbed()
  })

  test('one that exhausts its memory is ended, and the others go on', async () => {
    const host = await neighbourhood()
    await host.inModule('bad', ({ state }) => {
      state.kept = []
      // Bounded, so that a broken limit fails this test and not the machine.
      setInterval(() => state.kept.length < 100 && state.kept.push(Buffer.alloc(8 * 2 ** 20, 1)), 5)
    })
    expect(await host.lastExit()).toBe('exceeded its memory limit of 64 MiB')
    await host.expectOthersUndisturbed()
  })
})
