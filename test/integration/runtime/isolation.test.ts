import { expect, test } from 'vitest'
import { describeForEachUser, sharedHost } from '../../support/commands.js'
import { eventually, isAlive, manifestOf, puppet } from '../../support/enclaves.js'

const calls = ['service.echo']
const manifest = manifestOf({
  bad: puppet({ calls, memory: '64MiB' }),
  good: puppet({ calls, store: true }),
  service: puppet(),
  spammer: puppet({ calls }),
  stuck: puppet({ calls, memory: '64MiB', hang_seconds: 2 }),
})

describeForEachUser('beside a bad module', (user) => {
  const host = sharedHost(manifest, () => user)
  const health = async () => (await host.fetch('/health')).json().modules

  /** Runs `action` in a module, and gives the function that waits for that process's end and says why it ended. */
  async function misbehave(name, action, argument) {
    const { restarts } = await eventually(async () => {
      const module = (await health())[name]
      expect(host.starts(name)).toHaveLength(module.restarts + 1)
      return module
    })
    await host.inModule(name, action, argument)
    return () =>
      eventually(async () => {
        const module = (await health())[name]
        expect(module.restarts).toBe(restarts + 1)
        return module.lastExit
      })
  }

  /** Every call is answered rightly within its default deadline, and nobody else restarts. */
  async function expectOthersUndisturbed() {
    const sum = await host.inModule('good', async ({ bus, store }) => {
      let total = 0
      for (let n = 1; n <= 100; n++) total += await bus.call('service.echo', n)
      await store.delete('sum')
      await store.put('sum', total)
      return store.get('sum')
    })
    expect(sum).toBe(5050)
    expect(await health()).toMatchObject({
      good: { state: 'running', restarts: 0 },
      service: { state: 'running', restarts: 0 },
    })
  }

  test('one that spins is restarted, and the others go on', async () => {
    const lastExit = await misbehave('stuck', () => {
      setTimeout(() => {
        for (;;);
      }, 20)
    })
    const [{ pid }] = host.starts('stuck')
    await expectOthersUndisturbed()
    // To the host it is as silent when frozen, and the processor is free for other tests.
    if (isAlive(pid)) process.kill(pid, 'SIGSTOP')
    expect(await lastExit()).toBe('did not answer for 2 s (hang_seconds)')
    await eventually(() => expect(host.starts('stuck')).toHaveLength(2))
  })

  test('one that floods a service and its log does not crowd the others out', async () => {
    await host.inModule('spammer', ({ bus, state }) => {
      state.calls = 0
      const flood = async () => {
        while (!state.done) {
          await bus.call('service.echo', Buffer.alloc(2048))
          if (state.calls++ < 20_000) console.log('noise')
        }
      }
      for (let lane = 0; lane < 1000; lane++) flood()
    })
    await expectOthersUndisturbed()
    const made = await host.inModule('spammer', ({ state }) => Object.assign(state, { done: true }).calls)
    expect(made).toBeGreaterThan(100)
  })

  test('one that writes raw calls and never reads the answers holds up only itself', async () => {
    const lastExit = await misbehave('stuck', ({ require }) => {
      setTimeout(() => {
        // Calls to service.echo, which is context 5 and port 1024, each under a new ID.
        const frame = Buffer.from([0, 0, 0, 13, 0x86, 1, 0x1a, 0, 0, 0, 0, 5, 0x19, 4, 0, 0, 0xf6])
        const pause = new Int32Array(new SharedArrayBuffer(4))
        for (let id = 1000; ; id++) {
          frame.writeUInt32BE(id, 7)
          try {
            require('node:fs').writeSync(3, frame)
          } catch {
            // The socket is full.
            Atomics.wait(pause, 0, 0, 1)
          }
        }
      }, 20)
    })
    await expectOthersUndisturbed()
    expect(await lastExit()).toContain('did not answer')
    await expectOthersUndisturbed()
  })

  test.each([
    ['random bytes', 'ffffffff0102030405', 'the limit is 16777216'],
    ['a body that is no frame', '00000003010203', 'not a CBOR array'],
    ['a value with a tag', '0000000b8601010519040000d81b80', 'CBOR tag 27'],
    ['an answer to no call', '00000007860517000000f6', 'is not open'],
  ])('one that sends %s is restarted, and the others go on', async (_, hex, reason) => {
    const lastExit = await misbehave(
      'bad',
      ({ require }, bytes) => void setTimeout(() => require('node:fs').writeSync(3, bytes), 20),
      Buffer.from(hex, 'hex'),
    )
    expect(await lastExit()).toContain(reason)
    await expectOthersUndisturbed()
  })

  test('one that exhausts its memory is ended, and the others go on', async () => {
    const lastExit = await misbehave('bad', ({ state }) => {
      state.kept = []
      // Bounded, so that a broken limit fails this test and not the machine.
      setInterval(() => state.kept.length < 100 && state.kept.push(Buffer.alloc(8 * 2 ** 20, 1)), 5)
    })
    expect(await lastExit()).toBe('exceeded its memory limit of 64 MiB')
    await expectOthersUndisturbed()
  })
})
