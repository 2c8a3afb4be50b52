import { afterAll, beforeAll, expect, test } from 'vitest'
import { boot, eventually, failureOf, manifestOf, open, puppet } from '../../support/enclaves.js'

const manifest = manifestOf({ provider: puppet(), caller: puppet({ calls: ['provider.echo', 'provider.custom'] }) })
let enclave: Awaited<ReturnType<typeof open>>
beforeAll(async () => {
  enclave = await open(manifest)
})
afterAll(() => enclave.close())

const asCaller = (action, argument) => enclave.inModule('caller', action, argument)
const asProvider = (action) => enclave.inModule('provider', action)
const callCustom = () => asCaller(({ bus }) => bus.call('provider.custom'))

test('values arrive as they were sent', async () => {
  const value = {
    text: 'grüße 🔑',
    numbers: [0, -1, 1.5, 2 ** 53 - 1],
    big: [0n, 2n ** 64n - 1n, -(2n ** 255n)],
    bytes: Buffer.alloc(3 * 2 ** 20, 7),
    nothing: [null, undefined, false],
  }
  const { bytes, ...echoed } = await asCaller(({ bus }, sent) => bus.call('provider.echo', sent), value)
  expect(value.bytes.equals(bytes)).toBe(true)
  expect({ ...echoed, bytes: null }).toEqual({ ...value, bytes: null })
})

test('the host says who calls, whatever the request claims', async () => {
  await asProvider(({ state }) => {
    state.custom = (_, { caller, deadline, context }) => [caller, deadline > Date.now(), context.name]
  })
  const answer = await asCaller(({ bus }) => bus.call('provider.custom', { caller: 'provider' }))
  expect(answer).toEqual(['caller', true, 'provider'])
})

test('an error with a code reaches the caller, and any other stays in the log', async () => {
  await asProvider(({ state }) => {
    state.custom = () => Promise.reject(Object.assign(new Error('Slot 7 has passed.'), { code: 'SLOT_PAST' }))
  })
  expect(await failureOf(callCustom())).toMatchObject({ code: 'SLOT_PAST', message: 'Slot 7 has passed.' })
  await asProvider(({ state }) => {
    state.custom = () => {
      throw new Error('private detail')
    }
  })
  expect(await failureOf(callCustom())).toMatchObject({
    code: 'SERVICE_FAILED',
    message: expect.not.stringContaining('private'),
  })
  await eventually(() => expect(JSON.stringify(enclave.logs)).toContain('private detail'))
})

test('a deadline or a cancellation fails the call and aborts the service', async () => {
  await asProvider(({ state }) => {
    state.aborted = 0
    state.custom = (_, { signal }) => new Promise(() => signal.addEventListener('abort', () => state.aborted++))
  })
  const codes = await asCaller(({ bus }) =>
    Promise.all(
      [{ timeoutMs: 30 }, { signal: AbortSignal.timeout(30) }].map((options) =>
        bus.call('provider.custom', null, options).catch((error) => error.code),
      ),
    ),
  )
  expect(codes).toEqual(['CALL_TIMEOUT', 'CALL_CANCELLED'])
  await eventually(async () => expect(await asProvider(({ state }) => state.aborted)).toBe(2))
})

test('calls beyond the window wait their turn, in order', async () => {
  await asProvider(({ state }) => {
    Object.assign(state, { open: 0, most: 0, order: [] })
    state.custom = async (n) => {
      state.order.push(n)
      state.most = Math.max(state.most, ++state.open)
      await new Promise((resolve) => setTimeout(resolve, 2))
      state.open--
      return n
    }
  })
  const numbers = Array.from({ length: 1000 }, (_, n) => n)
  expect(
    await asCaller(({ bus }, all) => Promise.all(all.map((n) => bus.call('provider.custom', n))), numbers),
  ).toEqual(numbers)
  const { most, order } = await asProvider(({ state }) => ({ most: state.most, order: state.order }))
  expect(most).toBeLessThanOrEqual(64)
  expect(order).toEqual(numbers)
})

test('a stream runs only a little ahead of its reader, and ends when the reader leaves', async () => {
  await asProvider(({ state }) => {
    state.custom = async function* () {
      try {
        for (state.made = 0; ; state.made++) yield state.made
      } finally {
        state.ended = true
      }
    }
  })
  await asCaller(async ({ bus, state }) => {
    state.stream = bus.stream('provider.custom')
    state.first = (await state.stream.next()).value
  })
  await eventually(async () => expect(await asProvider(({ state }) => state.made)).toBe(32))
  const read = await asCaller(async ({ state }) => {
    const items = [state.first]
    for await (const item of state.stream) {
      items.push(item)
      if (items.length === 100) return items
    }
  })
  expect(read).toEqual(Array.from({ length: 100 }, (_, n) => n))
  await eventually(async () => expect(await asProvider(({ state }) => state.ended)).toBe(true))
  expect(await asProvider(({ state }) => state.made)).toBeLessThanOrEqual(100 + 32)
})

test('a stream delivers its items before its error, and cannot be called', async () => {
  await asProvider(({ state }) => {
    state.custom = async function* () {
      yield 'first'
      throw Object.assign(new Error('gone'), { code: 'FEED_LOST' })
    }
  })
  const seen = await asCaller(async ({ bus }) => {
    const items = []
    try {
      for await (const item of bus.stream('provider.custom')) items.push(item)
    } catch (error) {
      items.push(error.code)
    }
    return items
  })
  expect(seen).toEqual(['first', 'FEED_LOST'])
  expect((await failureOf(callCustom())).code).toBe('SERVICE_KIND')
})

test('a value beyond the limits fails that one call, and names the limit', async () => {
  const messages = await asCaller(({ bus }) => {
    const deep = JSON.parse('['.repeat(100) + ']'.repeat(100))
    const values = [Buffer.alloc(17 * 2 ** 20), deep, new Array(300_000).fill(0), new Date(), () => {}]
    return Promise.all(values.map((value) => bus.call('provider.echo', value).catch((error) => error.message)))
  })
  expect(messages).toEqual(
    ['limit is 16777216', 'limit of 64', 'limit of 250000', 'no Date', 'cannot be encoded'].map((part) =>
      expect.stringContaining(part),
    ),
  )
  expect(await asCaller(({ bus }) => bus.call('provider.echo', 'still here'))).toBe('still here')
})

test('a call to a module that dies fails at once, and works again after its restart', async () => {
  const own = await boot(manifest)
  await own.inModule('provider', ({ state }) => {
    state.custom = () => process.exit(3)
  })
  const failure = await failureOf(
    own.inModule('caller', ({ bus }) => bus.call('provider.custom', 0, { timeoutMs: Infinity })),
  )
  expect(failure.code).toBe('MODULE_UNAVAILABLE')
  expect(own.health().modules.provider.lastExit).toBe('exited with code 3')
  expect(await eventually(() => own.inModule('caller', ({ bus }) => bus.call('provider.echo', 'back')))).toBe('back')
})

test('giving up on calls does not let a caller pile work on a slow service', async () => {
  const own = await boot(manifest)
  await own.inModule('provider', ({ state }) => {
    state.held = []
    state.custom = (request) => new Promise((resolve) => state.held.push({ request, resolve }))
  })
  await own.inModule('caller', async ({ bus }) => {
    for (let n = 0; n < 200; n++)
      await bus.call('provider.custom', Buffer.alloc(500_000), { timeoutMs: 1 }).catch(() => {})
  })
  expect(await own.inModule('provider', ({ state }) => state.held.length)).toBeLessThanOrEqual(4)
  await own.inModule('provider', ({ state }) => {
    for (const { resolve } of state.held) resolve()
    state.custom = () => 'free again'
  })
  expect(await own.inModule('caller', ({ bus }) => bus.call('provider.custom', Buffer.alloc(500_000)))).toBe(
    'free again',
  )
})
