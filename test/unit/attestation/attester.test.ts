import { afterEach, expect, test, vi } from 'vitest'
import { type AttesterOptions, createAttester } from '../../../attestation/attester.js'
import { reportDataFor } from '../../../attestation/binding.js'
import { createTdxSimulator } from '../../../attestation/index.js'
import { failure, LOG } from './fixtures.js'
import { gated } from './gated-platform.js'

const challenge = (name: string) => ({ kind: 'challenge', nonce: Buffer.from(name) }) as const

/** A request's name starts with its source: `a1` is the first from `a`. */
function setUp(options: Partial<AttesterOptions> = {}) {
  const gate = gated(createTdxSimulator())
  const attester = createAttester(gate.platform, LOG, { quotesPerSecond: 1000, ...options })
  const names = new Map<string, string>()
  function ask(name: string, signal?: AbortSignal): Promise<Uint8Array> {
    names.set(reportDataFor(challenge(name)).toString('hex'), name)
    return attester.quote(challenge(name), name.charAt(0), signal)
  }
  return { gate, attester, ask, served: () => gate.started.map((data) => names.get(data.toString('hex'))) }
}

afterEach(() => vi.restoreAllMocks())

test('one quote is made at a time, and sources take turns', async () => {
  const { gate, attester, ask, served } = setUp()
  const all = Promise.all(['a1', 'a2', 'a3', 'a4', 'b1', 'b2', 'c1'].map((name) => ask(name)))
  expect([served(), attester.pending]).toEqual([['a1'], 7])
  gate.setOpen(true)
  await all
  expect([served(), attester.pending]).toEqual([['a1', 'a2', 'b1', 'c1', 'a3', 'b2', 'a4'], 0])
})

test('a source over its limit is refused with the limit, and others are not', async () => {
  const { gate, ask } = setUp({ maxWaitingPerSource: 2 })
  const accepted = ['a1', 'a2', 'a3', 'b1'].map((name) => ask(name))
  expect(await failure(ask('a4'))).toMatchObject({
    code: 'QUOTE_QUEUE_FULL',
    message: expect.stringContaining('limit of 2'),
  })
  gate.setOpen(true)
  expect(await Promise.all(accepted)).toHaveLength(4)
})

test('in a full queue, a newcomer takes a place from the longest line', async () => {
  const { gate, ask, served } = setUp({ maxWaiting: 3 })
  const kept = ['a1', 'a2', 'a3'].map((name) => ask(name))
  const displaced = failure(ask('a4'))
  expect((await failure(ask('a5'))).message).toContain('limit of 3')
  kept.push(ask('b1'))
  expect((await displaced).code).toBe('QUOTE_QUEUE_FULL')
  gate.setOpen(true)
  await Promise.all(kept)
  expect(served()).toEqual(['a1', 'a2', 'b1', 'a3'])
})

test('no quote is made for a request that was withdrawn', async () => {
  const { gate, ask, served } = setUp()
  const controller = new AbortController()
  const [first, withdrawn, last] = [ask('a1'), failure(ask('b1', controller.signal)), ask('c1')]
  controller.abort()
  expect((await withdrawn).code).toBe('QUOTE_ABORTED')
  expect((await failure(ask('b2', controller.signal))).code).toBe('QUOTE_ABORTED')
  gate.setOpen(true)
  await Promise.all([first, last])
  expect(served()).toEqual(['a1', 'c1'])
})

test('quotes beyond the rate wait until the clock has moved', async () => {
  const clock = vi.spyOn(performance, 'now').mockReturnValue(0)
  const { gate, attester, ask } = setUp({ quotesPerSecond: 20 })
  gate.setOpen(true)
  const requests = Array.from({ length: 25 }, (_, index) => ask(`a${index}`))
  await requests[19]
  for (let turn = 0; turn < 20; turn++) await new Promise(setImmediate)
  expect([gate.started.length, attester.pending]).toEqual([20, 5])
  clock.mockReturnValue(250)
  expect(await Promise.all(requests)).toHaveLength(25)
})

test('a failed quote fails only its own request', async () => {
  const platform = createTdxSimulator({ quoteDelayMs: 1 })
  vi.spyOn(platform, 'quote').mockRejectedValueOnce(new Error('device fault'))
  const attester = createAttester(platform, LOG, { quotesPerSecond: 100 })
  const results = await Promise.allSettled(['a', 'b'].map((name) => attester.quote(challenge(name), name)))
  expect(results.map(({ status }) => status)).toEqual(['rejected', 'fulfilled'])
})

test('closing refuses the request being served, those waiting and those to come', async () => {
  const { attester, ask } = setUp()
  const before = [failure(ask('a1')), failure(ask('a2'))]
  attester.close()
  const errors = await Promise.all([...before, failure(ask('a3'))])
  expect(errors.map(({ code }) => code)).toEqual(Array(3).fill('ATTESTER_CLOSED'))
})
