// Checks against the operator's own nodes, and keys from the operator's own list.
import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { CHAIN, hex, makeBlock, PARENT_HASH, SLOTS, seededBytes } from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { beaconNode, prevRandao, threeRelays, withdrawalsJson } from '../../../support/pbs-peers.js'
import { httpServer, offering, sendJson, startRelay } from '../../../support/relays.js'
import { eventually, failureOf } from '../../../support/waiting.js'

const STATE = hex(seededBytes(32))

const head = (blockHash) => ({
  '/eth/v1/beacon/blinded_blocks/head': {
    message: { state_root: STATE, body: { execution_payload_header: { block_hash: blockHash } } },
  },
  [`/eth/v1/beacon/states/${STATE}/randao`]: { randao: hex(prevRandao) },
  [`/eth/v1/builder/states/${STATE}/expected_withdrawals?proposal_slot=100`]: withdrawalsJson,
})

test("without an event the node's head is used if it is the parent, and otherwise the auction says it is unchecked", async () => {
  const node = await beaconNode(head(PARENT_HASH))
  const relays = await threeRelays()
  const pbs = await runPbs(relays, { beacon_url: node.url })
  await eventually(async () => expect(await pbs.best()).toBe(1n))
  Object.assign(node.routes, head(hex(seededBytes(32))))
  expect(await pbs.best()).toBe(9n)
  await eventually(async () => expect((await pbs.record()).auctions.at(-1).unchecked).toEqual(['beacon']))
})

test('a node that hangs does not hold the auction', async () => {
  const { url } = await httpServer(() => {})
  const settings = { beacon_url: url, rpc_url: url, extra_validation_enabled: true, timeout_get_header_ms: 600_000 }
  const pbs = await runPbs(await threeRelays(), settings)
  expect(await pbs.best()).toBe(9n)
  await eventually(async () => expect((await pbs.record()).auctions[0].unchecked).toEqual(['beacon', 'parent']))
})

test.each([
  ['has the block', true, false, { published: true, benched: [] }],
  ['lacks it', false, false, { published: false, benched: ['relay'] }],
  ['is still syncing', false, true, { benched: [] }],
])('after a 202, a relay is judged by whether the beacon node %s', async (_, hasBlock, is_syncing, expected) => {
  const block = makeBlock()
  let now = (CHAIN.genesis_time_secs + 12 * block.slot) * 1000
  const root = hex(ssz.fulu.BlindedBeaconBlock.hashTreeRoot(block.blinded.message))
  const node = await beaconNode({
    '/eth/v1/node/syncing': { is_syncing },
    ...(hasBlock && { [`/eth/v1/beacon/headers/${root}`]: {} }),
  })
  const pbs = await runPbs(
    { relay: (await startRelay()).offer(block, 1n) },
    { beacon_url: node.url },
    { heldTime: now },
  )
  await pbs.best()
  expect((await pbs.submit(block, { version: 2 })).status).toBe(202)
  expect((await pbs.record()).submissions[0].published).toBeUndefined()
  await eventually(async () => {
    now += 12_000
    pbs.setTime(now)
    if (is_syncing) expect(JSON.stringify(pbs.logs)).toContain('it is not in sync')
    expect((await pbs.record()).submissions).toMatchObject([expected])
  })
})

test('a list that cannot be loaded stops the start, and a refresh that fails or overlaps keeps the former keys', async () => {
  const [first, second, listed] = Array.from({ length: 3 }, () => hex(seededBytes(48)))
  let reply = 'not a list'
  const list = await httpServer((_, response) => sendJson(response, reply))
  const usual = await offering(1n)
  const own = await offering(2n)
  const mux = [
    { id: 'url', relays: [{ url: own.url }], loader: { url: list.url, enable_refreshing: true } },
    { id: 'listed', relays: [{ url: usual.url }], validator_pubkeys: [listed] },
  ]
  const start = () => runPbs({ usual }, { mux, mux_registry_refresh_interval_seconds: 1 })
  expect((await failureOf(start())).message).toContain(
    `Cannot load validator keys from ${list.host}: it is not a JSON list`,
  )
  reply = []
  expect((await failureOf(start())).message).toContain('gave no keys')
  reply = [first]
  const pbs = await start()
  const bestFor = (proposer) => pbs.best(SLOTS.fulu, { proposer })
  reply = [second]
  await eventually(async () => expect([await bestFor(first), await bestFor(second)]).toEqual([1n, 2n]))
  reply = [listed]
  await eventually(() => expect(JSON.stringify(pbs.logs)).toContain('keeps its former keys'))
  expect([await bestFor(listed), await bestFor(second)]).toEqual([1n, 2n])
})
