// Checks against the operator's own beacon and execution nodes.
import { randomBytes } from 'node:crypto'
import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { CHAIN, hex, makeBlock, PARENT_HASH, SLOTS } from '../../../support/builder-messages.js'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { httpServer, sendJson, startPbs, startRelay } from '../../../support/relays.js'

const prevRandao = randomBytes(32)
const withdrawals = [{ index: 5, validatorIndex: 10, address: randomBytes(20), amount: 15_640n }]
const withdrawalsJson = ssz.capella.Withdrawals.toJson(withdrawals)
const STATE = hex(randomBytes(32))

/** Answers from `routes`, under a provider's token, and keeps the event streams. */
async function beaconNode(routes = {}) {
  const streams = []
  const { url } = await httpServer((request, response) => {
    const route = request.url.replace('/token', '')
    if (route === '/eth/v1/events?topics=payload_attributes') return streams.push(response) && response.flushHeaders()
    return route in routes ? sendJson(response, { data: routes[route] }) : sendJson(response, { code: 404 }, 404)
  })
  return { url: `${url}/token/`, streams, routes }
}

async function threeRelays() {
  const offering = async (value, changes) =>
    (await startRelay()).offer(makeBlock(SLOTS.fulu, { prevRandao, withdrawals, ...changes }), value)
  return {
    'prev-randao': await offering(9n, { prevRandao: randomBytes(32) }),
    'withdrawals-root': await offering(8n, { withdrawals: [] }),
    won: await offering(1n),
  }
}

const head = (blockHash) => ({
  '/eth/v1/beacon/blinded_blocks/head': {
    message: { state_root: STATE, body: { execution_payload_header: { block_hash: blockHash } } },
  },
  [`/eth/v1/beacon/states/${STATE}/randao`]: { randao: hex(prevRandao) },
  [`/eth/v1/builder/states/${STATE}/expected_withdrawals?proposal_slot=100`]: withdrawalsJson,
})

const asNamed = (relays) => Object.fromEntries(Object.keys(relays).map((id) => [id, id]))

test("a bid that disagrees with the beacon node's event gives way to the next, also after the stream broke", async () => {
  const [node, relays] = [await beaconNode(), await threeRelays()]
  const pbs = await startPbs(relays, { beacon_url: node.url })
  await eventually(() => node.streams[0].destroy())
  await eventually(() => expect(node.streams).toHaveLength(2))
  const payload_attributes = { prev_randao: hex(prevRandao), withdrawals: withdrawalsJson }
  const data = { proposal_slot: '100', parent_block_hash: PARENT_HASH, payload_attributes }
  const event = `:\n\nevent: payload_attributes\r\ndata: ${JSON.stringify({ version: 'fulu', data })}\r\n\r\n`
  for (const part of ['data: {"damaged"\n\n', event.slice(0, 90), event.slice(90)]) node.streams[1].write(part)
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  expect(await pbs.outcomes()).toEqual(asNamed(relays))
})

test("without an event the node's head is used if it is the parent, and otherwise the auction says it is unchecked", async () => {
  const [node, relays] = [await beaconNode(head(PARENT_HASH)), await threeRelays()]
  const pbs = await startPbs(relays, { beacon_url: node.url })
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  Object.assign(node.routes, head(hex(randomBytes(32))))
  expect(await pbs.best()).toBe(9n)
  await eventually(async () => expect((await pbs.record()).auctions.at(-1).unchecked).toEqual(['beacon']))
})

test('a node that hangs does not hold the auction', async () => {
  const { url } = await httpServer(() => {})
  const settings = { beacon_url: url, rpc_url: url, extra_validation_enabled: true, timeout_get_header_ms: 600_000 }
  const pbs = await startPbs(await threeRelays(), settings)
  expect(await pbs.best()).toBe(9n)
  await eventually(async () => expect((await pbs.record()).auctions[0].unchecked).toEqual(['beacon', 'parent']))
})

test("extra validation holds a bid to its parent's number and gas limit, on a node of the right chain", async () => {
  let chainId = '0x539'
  const { url } = await httpServer(({ body }, response) => {
    const { method, params } = JSON.parse(body)
    const parent = params[0] === PARENT_HASH ? { number: '0x3e8', gasLimit: '0x1c9c380' } : null
    sendJson(response, { result: method === 'eth_chainId' ? chainId : parent })
  })
  const offering = async (value, changes) => (await startRelay()).offer(makeBlock(SLOTS.fulu, changes), value)
  const relays = {
    'block-number': await offering(9n, { blockNumber: 1002 }),
    'gas-limit': await offering(8n, { gasLimit: 30_029_296 }),
    won: await offering(1n, { gasLimit: 30_029_295 }),
  }
  const settings = { rpc_url: url, extra_validation_enabled: true }
  const pbs = await startPbs(relays, settings)
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  expect(await pbs.outcomes()).toEqual(asNamed(relays))
  chainId = '0x1'
  expect((await failureOf(startPbs(relays, settings))).message).toContain('is on chain 1; expected 1337')
})

test.each([
  ['has the block', true, false, { published: true, benched: [] }],
  ['lacks it', false, false, { published: false, benched: ['relay'] }],
  ['is still syncing', false, true, { benched: [] }],
])('after a 202, a relay is judged by whether the beacon node %s', async (_, hasBlock, is_syncing, expected) => {
  const chain = { ...CHAIN, slot_time_secs: 1 }
  const block = makeBlock(SLOTS.fulu, {}, { chain })
  const root = hex(ssz.fulu.BlindedBeaconBlock.hashTreeRoot(block.blinded.message))
  const node = await beaconNode({
    '/eth/v1/node/syncing': { is_syncing },
    ...(hasBlock && { [`/eth/v1/beacon/headers/${root}`]: {} }),
  })
  const pbs = await startPbs({ relay: (await startRelay()).offer(block, 1n) }, { chain, beacon_url: node.url })
  await pbs.best()
  expect((await pbs.submit(block, { version: 2 })).status).toBe(202)
  if (is_syncing) await eventually(() => expect(JSON.stringify(pbs.enclave.logs)).toContain('it is not in sync'))
  await eventually(async () => expect((await pbs.record()).submissions).toMatchObject([expected]))
})
