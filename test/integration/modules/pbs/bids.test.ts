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
import { puppet } from '../../../support/enclaves.js'
import { JSON_TYPE, SSZ, sendJson, sendVersioned, startPbs, startRelay } from '../../../support/relays.js'

const ETH = 10n ** 18n
const offering = async (value, changes, options) =>
  (await startRelay(options)).offer(makeBlock(SLOTS.fulu, changes), value)

test('the best bid that passes every check wins, and the record says why each of the others did not', async () => {
  const relays = {
    won: await offering(2n * ETH),
    outbid: await offering(ETH / 10n),
    'below-minimum': await offering(ETH / 10n - 1n),
    'zero-value': await offering(0n),
    'no-bid': await startRelay(),
    'block-hash': await offering(9n * ETH, { blockHash: new Uint8Array(32) }),
    'parent-hash': await offering(9n * ETH, { parentHash: new Uint8Array(32).fill(1) }),
    'empty-block': await offering(9n * ETH, { transactions: [] }),
    timestamp: await offering(9n * ETH, { timestamp: 1 }),
    signature: (await startRelay()).offer(makeBlock(), 9n * ETH, newKey()),
    pubkey: Object.assign(await offering(1n), { bid: makeBid(makeBlock(), newKey(), 9n * ETH) }),
    fork: (await startRelay()).offer({ ...makeBlock(), fork: 'electra' }, 9n * ETH),
    status: await startRelay({ header: (_, response) => sendJson(response, { message: 'overloaded' }, 503) }),
    undecodable: await startRelay({ header: (_, response) => sendJson(response, { version: 'fulu', data: {} }) }),
  }
  const pbs = await startPbs(relays, { min_bid_eth: 0.1 }, { modules: { reader: puppet({ calls: ['pbs.slots'] }) } })
  expect(await pbs.best()).toBe(2n * ETH)
  expect(await pbs.outcomes()).toEqual(Object.fromEntries(Object.keys(relays).map((id) => [id, id])))

  const [record] = await pbs.enclave.inModule('reader', ({ bus }) => bus.call('pbs.slots', { limit: 1 }))
  expect(record.auctions).toMatchObject([{ proposer: PROPOSER, parentHash: PARENT_HASH, outcome: 'bid' }])
  const [won] = record.auctions[0].bids
  expect(won).toMatchObject({ value: String(2n * ETH), blockHash: relays.won.block.blockHash })
  expect(won.time - won.msIntoSlot).toBe((CHAIN.genesis_time_secs + 12 * SLOTS.fulu) * 1000)
  const metrics = await pbs.metrics()
  for (const line of [
    'cb_pbs_relay_status_code_total{http_status_code="503",endpoint="get_header",relay_id="status"} 1',
    'cb_pbs_beacon_node_status_code_total{http_status_code="200",endpoint="get_header"} 1',
    'cb_pbs_relay_latency_count{endpoint="get_header",relay_id="won"} 1',
    'cb_pbs_relay_last_slot{relay_id="won"} 100',
    'cb_pbs_relay_header_value{relay_id="won"} 2000000000',
    'pbs_bids_dropped_total{relay="signature",reason="signature"} 1',
  ]) {
    expect(metrics).toContain(line)
  }
})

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
  expect(await (await startPbs({ inflated, honest: await offering(5n) })).best()).toBe(5n)
})

test.each([
  ['commit-boost', 'high', { high: 'won', low: 'outbid' }, 9n],
  ['mev-boost', 'low', { high: 'outbid', low: 'won' }, 5n],
])(
  'as %s, a tie goes to the %s hash here, and skip_sigverify skips what it does there',
  async (dialect, _, tie, unchecked) => {
    const low = await offering(5n, { blockHash: new Uint8Array(32).fill(1) })
    const high = await offering(5n, { blockHash: new Uint8Array(32).fill(2) })
    const pbs = await startPbs({ low, high }, { dialect, skip_sigverify: true })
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
  const pbs = await startPbs({ relay: [relay, entry] })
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
  expect(await (await startPbs({ strict: await offering(3n, {}, { header }) })).best()).toBe(3n)
})

test("the reply follows the caller's Accept header, and a bad request is refused by its cause", async () => {
  const pbs = await startPbs({ relay: await offering(1n) })
  for (const [accept, type] of [
    ['*/*', JSON_TYPE],
    [`${JSON_TYPE};q=0.5, ${SSZ}`, SSZ],
    [`${SSZ};q=0.5,${JSON_TYPE};q=0.9`, JSON_TYPE],
    [`${SSZ}, ${JSON_TYPE}`, SSZ],
    [`${JSON_TYPE};q=0, application/*`, SSZ],
  ]) {
    const { headers } = await pbs.header(SLOTS.fulu, { accept })
    expect([accept, headers.get('content-type'), headers.get('eth-consensus-version')]).toEqual([accept, type, 'fulu'])
  }
  for (const [request, code, message] of [
    [pbs.header(SLOTS.fulu, { accept: 'text/html' }), 406, 'Accept'],
    [pbs.header('1e3'), 400, 'slot'],
    [pbs.header(SLOTS.fulu, { parentHash: '0x12' }), 400, 'parent hash must be 32 bytes'],
    [pbs.header(SLOTS.fulu, { proposer: PARENT_HASH }), 400, 'public key must be 48 bytes'],
    [pbs.header(31), 400, 'slot 31 is before deneb'],
    [pbs.header(SLOTS.gloas), 400, 'is in gloas; the supported forks are deneb, electra, fulu'],
    [fetch(`${pbs.url}/eth/v1/builder/beacon_blocks`, { method: 'POST' }), 400, 'gloas'],
    [fetch(`${pbs.url}/eth/v1/builder/validators`), 405, 'POST'],
    [fetch(`${pbs.url}/eth/v3`), 404, 'no such route'],
    [fetch(`${pbs.url}/redoubt/v1/slots?limit=65`), 400, 'limit'],
    [fetch(`${pbs.url}/reload`, { method: 'POST' }), 403, 'measured'],
  ]) {
    const response = await request
    expect([response.status, await response.json()]).toEqual([
      code,
      { code, message: expect.stringContaining(message) },
    ])
  }
})

test('a request that comes too late asks no relay, and is logged and counted', async () => {
  const relay = await offering(1n)
  const pbs = await startPbs({ relay }, { chain: { ...CHAIN, genesis_time_secs: 1_600_000_000 } })
  expect(await pbs.best()).toBeUndefined()
  expect(relay.seen.header).toEqual([])
  expect((await pbs.record()).auctions).toMatchObject([{ outcome: 'late' }])
  expect(await pbs.metrics()).toMatch(/^pbs_late_requests_total(\{\})? 1$/m)
  expect(pbs.enclave.logs.find(({ msg }) => msg.includes('late_in_slot_time_ms is 2000'))).toMatchObject({
    level: 'warn',
  })
})

test('on a chain with no schedule, each message says its own fork', async () => {
  const relay = await startRelay()
  const pbs = await startPbs({ relay }, { chain: { genesis_fork_version: GENESIS_FORK_VERSION } })
  for (const fork of ['deneb', 'electra', 'fulu']) {
    const block = makeBlock(7, {}, { fork })
    relay.offer(block, 1n)
    expect((await (await pbs.header(7)).json()).version).toBe(fork)
    expect((await (await pbs.submit(block)).json()).version).toBe(fork)
  }
})

test('with timing games, the first request waits for its time and the latest good bid counts, even if lower', async () => {
  const chain = { ...CHAIN, genesis_time_secs: Math.floor(Date.now() / 1000) - 12 * SLOTS.fulu }
  const block = makeBlock(SLOTS.fulu, {}, { chain })
  const relay = await startRelay({
    header(_, response, { key, seen }) {
      const bid = [makeBid(block, key, 9n), makeBid(block, key, 4n), makeBid(block, key, 7n, newKey())][
        seen.header.length - 1
      ]
      if (bid) sendVersioned(response, ssz.fulu.SignedBuilderBid, bid, 'fulu', true)
      else response.writeHead(204).end()
    },
  })
  const games = { enable_timing_games: true, target_first_request_ms: 6000, frequency_get_header_ms: 200 }
  const pbs = await startPbs(
    { relay: [relay, games] },
    { chain, late_in_slot_time_ms: 60_000, timeout_get_header_ms: 7500 },
  )
  expect(await pbs.best()).toBe(4n)
  const [first, ...later] = relay.seen.header.map(({ headers }) => headers)
  expect(Number(first['date-milliseconds'])).toBeGreaterThanOrEqual((chain.genesis_time_secs + 1200) * 1000 + 5995)
  expect(Number(later.at(-1)['x-timeout-ms'])).toBeLessThan(Number(first['x-timeout-ms']))
  expect(new Set(later.map((headers) => headers['x-mevboost-slotid']))).toEqual(new Set([first['x-mevboost-slotid']]))
})

test('the record keeps the latest slots only', async () => {
  const pbs = await startPbs({ relay: await startRelay() }, { record_slots: 2 })
  for (const slot of [100, 101, 102]) await pbs.best(slot)
  await pbs.outcomes(102)
  expect((await (await fetch(`${pbs.url}/redoubt/v1/slots`)).json()).map(({ slot }) => slot)).toEqual([102, 101])
  expect(await pbs.record(100)).toMatchObject({ code: 404 })
})
