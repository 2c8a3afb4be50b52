import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import {
  CHAIN,
  GENESIS_FORK_VERSION,
  makeBid,
  makeBlock,
  newKey,
  PARENT_HASH,
  PROPOSER,
  SLOTS,
} from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { JSON_TYPE, offering, sendJson, sendVersioned, startRelay } from '../../../support/relays.js'
import { eventually } from '../../../support/waiting.js'

test('a value beyond 256 bits counts as what was signed, and not as what was written', async () => {
  const inflated = await offering(
    1n,
    {},
    {
      header(_, response, { bid }) {
        const data = ssz.fulu.SignedBuilderBid.toJson(bid)
        sendJson(response, {
          version: 'fulu',
          data: { ...data, message: { ...data.message, value: `${2n ** 256n + 1n}` } },
        })
      },
    },
  )
  expect(await (await runPbs({ inflated, honest: await offering(5n) })).best()).toBe(5n)
})

test.each([
  ['commit-boost', 'high', { high: 'won', low: 'outbid' }, 9n],
  ['mev-boost', 'low', { high: 'outbid', low: 'won' }, 5n],
])(
  'as %s, a tie goes to the %s hash here, and skip_sigverify skips what it does there',
  async (dialect, _, tie, unchecked) => {
    const low = await offering(5n, { blockHash: new Uint8Array(32).fill(1) })
    const high = await offering(5n, { blockHash: new Uint8Array(32).fill(2) })
    const pbs = await runPbs({ low, high }, { dialect, skip_sigverify: true })
    await pbs.best()
    expect(await pbs.outcomes()).toEqual(tie)
    high.bid = makeBid(high.block, newKey(), 9n)
    low.offer(low.block, 5n, newKey())
    expect(await pbs.best()).toBe(unchecked)
  },
)

test('a relay gets its own headers and parameters, the time that is left, and the name of the caller', async () => {
  const relay = await offering(1n)
  const entry = { url: `${relay.url}?id=7`, headers: { 'X-Api-Key': 'k' }, get_params: { region: 'e u' } }
  const pbs = await runPbs({ relay: [relay, entry] })
  await pbs.best(SLOTS.fulu, {
    'x-timeout-ms': '10000',
    'user-agent': 'Teku/1',
    proposer: `0x${PROPOSER.slice(2).toUpperCase()}`,
  })
  const [{ url, headers }] = relay.seen.header
  expect(url).toBe(`/eth/v1/builder/header/100/${PARENT_HASH}/${PROPOSER}?id=7&region=e+u`)
  expect(headers).toMatchObject({ 'x-api-key': 'k', 'user-agent': 'redoubt Teku/1', host: relay.host })
  expect(headers.authorization).toBeUndefined()
  expect(Number(headers['x-timeout-ms'])).toBeLessThanOrEqual(9975)
  expect(Number(headers['date-milliseconds'])).toBeLessThanOrEqual(Date.now())
})

test('a relay that refuses the Accept header is asked again for JSON', async () => {
  const header = (request, response, { honest }) =>
    request.headers.accept === JSON_TYPE ? honest.header(request, response) : response.writeHead(406).end()
  expect(await (await runPbs({ strict: await offering(3n, {}, { header }) })).best()).toBe(3n)
})

test('a request that comes too late asks no relay, and is logged and counted', async () => {
  const relay = await offering(1n)
  const pbs = await runPbs({ relay }, { chain: { ...CHAIN, genesis_time_secs: 1_600_000_000 } })
  expect(await pbs.best()).toBeUndefined()
  expect(relay.seen.header).toEqual([])
  expect((await pbs.record()).auctions).toMatchObject([{ outcome: 'late' }])
  expect(await pbs.metrics()).toMatch(/^pbs_late_requests_total(\{\})? 1$/m)
  expect(pbs.logs.find(({ msg }) => msg.includes('late_in_slot_time_ms is 2000'))).toMatchObject({
    level: 'warn',
  })
})

test('on a chain with no schedule, each message says its own fork', async () => {
  const relay = await startRelay()
  const pbs = await runPbs({ relay }, { chain: { genesis_fork_version: GENESIS_FORK_VERSION } })
  for (const fork of ['deneb', 'electra', 'fulu']) {
    const block = makeBlock(7, {}, { fork })
    relay.offer(block, 1n)
    expect((await (await pbs.header(7)).json()).version).toBe(fork)
    expect((await (await pbs.submit(block)).json()).version).toBe(fork)
  }
})

test('the record keeps the latest slots only', async () => {
  const pbs = await runPbs({ relay: await startRelay() }, { record_slots: 2 })
  for (const slot of [100, 101, 102]) await pbs.best(slot)
  await pbs.outcomes(102)
  expect((await (await fetch(`${pbs.url}/redoubt/v1/slots`)).json()).map(({ slot }) => slot)).toEqual([102, 101])
  expect(await pbs.record(100)).toMatchObject({ code: 404 })
})

test('a connection that the relay has dropped is replaced within the same request', async () => {
  const relay = (await startRelay()).offer(makeBlock(), 3n)
  const pbs = await runPbs({ relay })
  relay.on.header = ({ socket }) => {
    delete relay.on.header
    socket.destroy()
  }
  expect(await pbs.best()).toBe(3n)
})

test('with timing games, the first request waits for its time and the latest good bid counts, even if lower', async () => {
  const heldTime = (CHAIN.genesis_time_secs + 12 * SLOTS.fulu) * 1000 + 5800
  const block = makeBlock()
  const relay = await startRelay()
  const bids = [makeBid(block, relay.key, 9n), makeBid(block, relay.key, 4n), makeBid(block, relay.key, 7n, newKey())]
  const arrivals = []
  relay.on.header = (_, response) => {
    const bid = bids[arrivals.push(performance.now()) - 1]
    if (bid) sendVersioned(response, ssz.fulu.SignedBuilderBid, bid, 'fulu', true)
    else response.writeHead(204).end()
  }
  const games = { enable_timing_games: true, target_first_request_ms: 6000, frequency_get_header_ms: 50 }
  const pbs = await runPbs({ relay: [relay, games] }, { late_in_slot_time_ms: 60_000 }, { heldTime })
  // On a machine that is too busy to have all three bids by the deadline, the next auction gets longer.
  let began = 0
  let best = 0n
  for (let patienceMs = 600; patienceMs < 20_000; patienceMs *= 2) {
    arrivals.length = 0
    relay.seen.header.length = 0
    began = performance.now()
    best = await pbs.best(SLOTS.fulu, { 'x-timeout-ms': String(patienceMs) })
    if ((await pbs.record()).auctions.at(-1).bids.some(({ value }) => value === '7')) break
  }
  expect([best, arrivals.length >= bids.length]).toEqual([4n, true])
  const [first, ...later] = relay.seen.header.map(({ headers }) => headers)
  expect(arrivals[0] - began).toBeGreaterThanOrEqual(195)
  expect(Number(first['date-milliseconds'])).toBe(heldTime)
  expect(Number(later.at(-1)['x-timeout-ms'])).toBeLessThan(Number(first['x-timeout-ms']))
  expect(new Set(later.map((headers) => headers['x-mevboost-slotid']))).toEqual(new Set([first['x-mevboost-slotid']]))
})

test('PBS warns of a fork that it lacks, has it in health from its first slot, and follows a reload to another chain', async () => {
  const gloasMs = (CHAIN.genesis_time_secs + 12 * SLOTS.gloas) * 1000
  const pbs = await runPbs({ relay: await startRelay() }, {}, { heldTime: gloasMs - 1 })
  await pbs.reload({ record_slots: 5 })
  expect(pbs.logs.filter(({ data }) => data?.fork === 'gloas')).toMatchObject([{ level: 'warn' }])
  expect([...pbs.problems.keys()]).toEqual([])
  pbs.setTime(gloasMs)
  await eventually(() => expect([...pbs.problems.keys()]).toEqual(['FORK_UNSUPPORTED']))
  await pbs.reload({ chain: { genesis_fork_version: GENESIS_FORK_VERSION } })
  expect([...pbs.problems.keys()]).toEqual([])
})

test('a chain with no schedule stays on Fulu, however late the slot, and takes no bid of another fork for it', async () => {
  const fulu = (await startRelay()).offer(makeBlock(SLOTS.gloas), 1n)
  const gloas = await offering(
    9n,
    {},
    {
      header: (_, response, { bid }) => sendVersioned(response, ssz.fulu.SignedBuilderBid, bid, 'gloas', true),
    },
  )
  const pbs = await runPbs({ fulu, gloas }, { chain: { genesis_fork_version: GENESIS_FORK_VERSION } })
  expect((await (await pbs.header(SLOTS.gloas)).json()).version).toBe('fulu')
  expect(await pbs.outcomes(SLOTS.gloas)).toEqual({ fulu: 'won', gloas: 'fork' })
  expect(pbs.problems.size).toBe(0)
})
