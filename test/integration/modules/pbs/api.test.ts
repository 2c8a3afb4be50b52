// The PBS module in an enclave. test/unit/modules/pbs has the cases that need none.

import { ssz } from '@lodestar/types'
import { clientOf } from 'redoubt/module'
import { pbsContract } from 'redoubt/pbs'
import { expect, test } from 'vitest'
import {
  CHAIN,
  makeBid,
  makeBlock,
  makeRegistrations,
  newKey,
  PARENT_HASH,
  PROPOSER,
  registrationsAsJson,
  SLOTS,
} from '../../../support/builder-messages.js'
import { puppet } from '../../../support/enclaves.js'
import { folderWith } from '../../../support/folders.js'
import { startPbs } from '../../../support/pbs-enclave.js'
import { STREAM, streaming } from '../../../support/pbs-peers.js'
import { httpServer, JSON_TYPE, offering, refuse, SSZ, sendJson, startRelay } from '../../../support/relays.js'
import { eventually, failureOf } from '../../../support/waiting.js'

const ETH = 10n ** 18n
const some = (count) => JSON.stringify(registrationsAsJson(makeRegistrations(count)))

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
  const pbs = await startPbs(
    relays,
    { min_bid_eth: 0.1 },
    { modules: { reader: puppet({ calls: ['pbs.slots', 'pbs.relays'] }) } },
  )
  expect(await pbs.best()).toBe(2n * ETH)
  expect(await pbs.outcomes()).toEqual(Object.fromEntries(Object.keys(relays).map((id) => [id, id])))

  const [record] = await pbs.enclave.inModule('reader', ({ bus }) => bus.call('pbs.slots', { limit: 1 }))
  expect(record.auctions).toMatchObject([{ proposer: PROPOSER, parentHash: PARENT_HASH, outcome: 'bid' }])
  const [won] = record.auctions[0].bids
  expect(won).toMatchObject({ value: String(2n * ETH), blockHash: relays.won.block.blockHash })
  expect(won.time - won.msIntoSlot).toBe((CHAIN.genesis_time_secs + 12 * SLOTS.fulu) * 1000)
  const { slots, relays: report } = clientOf(
    pbsContract,
    {
      call: (...call) =>
        pbs.enclave.inModule('reader', ({ bus }, [service, request]) => bus.call(service, request), call),
    },
    'pbs',
  )
  expect(await slots()).toEqual([record])
  expect((await report()).map(({ id }) => id)).toEqual(Object.keys(relays))
  expect((await failureOf(slots({ limit: 65 }))).code).toBe('REQUEST_INVALID')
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

test('on Sepolia, PBS says in health and once in the log that it lacks Gloas, and asks no relay for such a slot', async () => {
  const relay = await offering(1n)
  const gloas = 353_024 * 32
  const heldTime = (1_655_733_600 + 12 * (gloas + 1)) * 1000
  const pbs = await startPbs({ relay }, { chain: 'sepolia' }, { heldTime })
  await eventually(async () => expect((await pbs.enclave.fetch('/health')).status).toBe(503))
  expect(JSON.stringify(pbs.enclave.health().modules.pbs)).toMatch(/FORK_UNSUPPORTED.*On sepolia, slot \d+ is in gloas/)
  expect(pbs.enclave.logs.filter((line) => JSON.stringify(line).includes('gloas'))).toHaveLength(1)
  expect([(await pbs.header(gloas + 1)).status, relay.seen.header]).toEqual([400, []])
})

test("a stream's latest good bid counts, and frames that are not good are passed over", async () => {
  const handshakes = []
  const relay = await streaming((stream, frame, request) => {
    handshakes.push(request)
    for (const each of [
      frame(9n),
      frame(4n),
      frame(7n, { signer: newKey() }),
      frame(8n, { fork: 5 }),
      'text',
      Buffer.of(2),
    ]) {
      stream.send(each)
    }
    stream.close()
  })
  const pbs = await startPbs({ relay: [relay, STREAM] })
  expect(await pbs.best()).toBe(4n)
  await pbs.outcomes()
  expect((await pbs.record()).auctions[0].bids.map(({ outcome }) => outcome)).toEqual([
    'superseded',
    'won',
    'signature',
    'fork',
  ])
  const [handshake] = handshakes
  expect(handshake.url).toBe(`/eth/v1/builder/header_stream/100/${PARENT_HASH}/${PROPOSER}`)
  expect(handshake.headers).toMatchObject({ 'x-api-key': 'key', host: relay.host, 'x-timeout-ms': expect.any(String) })
  expect(relay.seen.header).toEqual([])
})

test('a relay that wins and withholds is named, and benched across a restart until its time is up', async () => {
  const block = makeBlock()
  const cheat = (await startRelay({ blinded_blocks: refuse(400) })).offer(block, 9n)
  const relays = { cheat, other: (await startRelay({ blinded_blocks: refuse(400) })).offer(makeBlock(), 2n) }
  const options = { platform: 'none', state: folderWith(), heldTime: Date.now() }
  const first = await startPbs(relays, {}, options)
  expect(await first.best()).toBe(9n)
  const { message } = await (await first.submit(block)).json()
  expect(message).toContain('Those that bid it. cheat: it answered 400')
  expect(message).not.toContain('other')
  await eventually(async () => expect(await first.benched()).toEqual(['cheat']))
  await first.enclave.close()

  const second = await startPbs(relays, {}, options)
  expect((await second.record()).submissions).toMatchObject([{ blockHash: block.blockHash, benched: ['cheat'] }])
  expect(await second.best()).toBe(2n)
  expect(await second.outcomes()).toEqual({ cheat: 'benched', other: 'won' })
  expect(cheat.seen.header).toHaveLength(1)
  await second.enclave.close()

  const third = await startPbs(relays, { bench_seconds: 60 }, options)
  expect(await third.benched()).toEqual(['cheat'])
  await third.enclave.setTime(options.heldTime + 60_000)
  expect(await third.best()).toBe(9n)
})

test('50,000 registrations reach every relay whole, in batches and in the encoding that it takes', async () => {
  const modern = await startRelay()
  const old = await startRelay({ speaksSsz: false })
  const pbs = await startPbs({ modern, old }, { timeout_register_validator_ms: 60_000 })
  const registrations = makeRegistrations(50_000)
  const json = registrationsAsJson(registrations)
  expect((await pbs.register(JSON.stringify(json))).status).toBe(200)

  const batches = modern.seen.validators.map(({ body }) => body).sort((a, b) => a.readUInt32LE(20) - b.readUInt32LE(20))
  expect(batches.map(({ length }) => length / 180)).toEqual(Array(25).fill(2000))
  expect(
    Buffer.concat(batches).equals(
      Buffer.concat(registrations.map((each) => ssz.bellatrix.SignedValidatorRegistrationV1.serialize(each))),
    ),
  ).toBe(true)
  const taken = old.seen.validators
    .filter(({ headers }) => headers['content-type'] === JSON_TYPE)
    .flatMap(({ body }) => JSON.parse(body))
  taken.sort((a, b) => a.message.gas_limit - b.message.gas_limit)
  expect(JSON.stringify(taken) === JSON.stringify(json)).toBe(true)
  expect((await pbs.relays()).map(({ registrations }) => registrations.accepted)).toEqual([50_000, 50_000])

  old.seen.validators.length = 0
  await pbs.register(some(1))
  expect(old.seen.validators.map(({ headers }) => headers['content-type'])).toEqual([JSON_TYPE])
})

test('without wait_all_registrations a silent relay delays nothing, a failing one is retried, and monitors are told', async () => {
  const failing = await startRelay({ validators: (_, response) => response.writeHead(500).end() })
  const told = []
  const monitor = await httpServer(({ url, body }, response) => response.end(void told.push([url, String(body)])))
  const pbs = await startPbs(
    { silent: await startRelay({ validators() {} }), failing, good: await startRelay() },
    { wait_all_registrations: false, timeout_register_validator_ms: 600_000, relay_monitors: [monitor.url] },
  )
  const body = some(2)
  expect((await pbs.register(body)).status).toBe(200)
  await eventually(async () => expect((await pbs.relays())[1].registrations.accepted).toBe(0))
  expect(failing.seen.validators.map(({ headers }) => headers['content-type'])).toEqual([
    SSZ,
    JSON_TYPE,
    JSON_TYPE,
    JSON_TYPE,
  ])
  expect(told).toEqual([['/eth/v1/builder/validators', body]])
})
