import { ssz } from '@lodestar/types'
import { expect, test } from 'vitest'
import { blind, CHAIN, makeBlock, newKey, SLOTS, seededBytes } from '../../../support/builder-messages.js'
import { runPbs } from '../../../support/pbs-in-process.js'
import { JSON_TYPE, refuse, SSZ, startRelay } from '../../../support/relays.js'
import { eventually } from '../../../support/waiting.js'

test("a payload is refused unless its root, hash, commitments and counts are the signed block's", async () => {
  const block = makeBlock()
  const { executionPayload, blobsBundle } = block.revealed
  const relay = await startRelay()
  const pbs = await runPbs({ relay })
  for (const [payload, bundle, cause] of [
    [{ transactions: [seededBytes(9)] }, {}, "the signed header's is"],
    [{ feeRecipient: seededBytes(20) }, {}, "the signed header's is"],
    [{ blockHash: seededBytes(32) }, {}, 'its block hash is'],
    [{ transactions: Array(5000).fill(new Uint8Array()) }, {}, 'gas cannot pay for'],
    [{}, { commitments: [seededBytes(48)] }, 'commitment 0 is not the signed one'],
    [{}, { proofs: [seededBytes(48)] }, 'expected 1, 1 and 128'],
    [{}, { blobs: [] }, '0 blobs'],
  ]) {
    relay.block = {
      ...block,
      revealed: { executionPayload: { ...executionPayload, ...payload }, blobsBundle: { ...blobsBundle, ...bundle } },
    }
    expect(await (await pbs.submit(block)).json()).toEqual({ code: 502, message: expect.stringContaining(cause) })
  }
})

test("the slot decides a block's fork, whatever the header says, and a bad block is refused by its cause", async () => {
  const block = makeBlock()
  const relay = (await startRelay()).offer(block, 1n)
  const pbs = await runPbs({ relay })
  const post = (body, headers) => fetch(`${pbs.url}/eth/v1/builder/blinded_blocks`, { method: 'POST', body, headers })
  const json = Buffer.from(JSON.stringify(ssz.fulu.SignedBlindedBeaconBlock.toJson(block.blinded)))
  expect((await (await post(json)).json()).version).toBe('fulu')
  expect((await (await pbs.submit(block, { 'eth-consensus-version': 'electra' })).json()).version).toBe('fulu')
  expect(relay.seen.blinded_blocks.map(({ headers }) => headers['eth-consensus-version'])).toEqual(['fulu', 'fulu'])
  for (const [request, code, message] of [
    [post('{', { 'content-type': JSON_TYPE }), 400, 'not JSON'],
    [post('{}', { 'content-type': JSON_TYPE }), 400, 'has no slot'],
    [post(json, { 'content-type': 'text/plain' }), 415, 'must be application/json'],
    [post(json, { 'content-type': SSZ }), 400, 'Eth-Consensus-Version'],
    [post(Buffer.alloc(21 * 2 ** 20)), 413, 'limit of 20971520 bytes'],
    [pbs.submit(makeBlock(SLOTS.fulu, {}, { fork: 'deneb' })), 400, 'of fulu, the fork of slot 100'],
    [pbs.submit(makeBlock(SLOTS.gloas), { type: SSZ }), 400, 'is in gloas'],
  ]) {
    expect(await (await request).json()).toEqual({ code, message: expect.stringContaining(message) })
  }
})

test('a block is sent again after a passing failure, and in the other encoding after a refusal', async () => {
  const block = makeBlock()
  const failures = [refuse(415), refuse(503), ({ socket }) => socket.destroy()]
  const relay = await startRelay({
    blinded_blocks: (request, response, { honest }) => (failures.shift() ?? honest.blinded_blocks)(request, response),
  })
  const pbs = await runPbs({ relay: relay.offer(block, 1n) }, { timeout_get_payload_ms: 30_000 })
  await pbs.best()
  expect((await pbs.submit(block)).status).toBe(200)
  expect(relay.seen.blinded_blocks.map(({ headers }) => headers['content-type'])).toEqual([
    SSZ,
    JSON_TYPE,
    JSON_TYPE,
    JSON_TYPE,
  ])
  expect(await pbs.benched()).toEqual([])
})

test.each([
  ['commit-boost', 502, ['/eth/v2']],
  ['mev-boost', 202, ['/eth/v2', '/eth/v1']],
])('as %s, a relay without version 2 gives %i', async (dialect, status, routes) => {
  const block = makeBlock()
  const relay = await startRelay({
    blinded_blocks: (request, response, { honest }) =>
      (request.url.startsWith('/eth/v2') ? refuse(404) : honest.blinded_blocks)(request, response),
  })
  const pbs = await runPbs({ relay: relay.offer(block, 1n) }, { dialect })
  expect((await pbs.submit(block, { version: 2 })).status).toBe(status)
  expect(relay.seen.blinded_blocks.map(({ url }) => url.slice(0, 7))).toEqual(routes)
})

test('a winner is not benched if another delivered or the proposer was late, but always for a false payload', async () => {
  const late = makeBlock(100)
  const timely = makeBlock(101)
  const heldTime = (CHAIN.genesis_time_secs + 12 * late.slot + 5) * 1000
  const silent = await startRelay({ blinded_blocks: refuse(400) })
  const honest = await startRelay()
  const liar = await startRelay()
  const pbs = await runPbs({ silent, honest, liar }, { late_in_slot_time_ms: 600_000 }, { heldTime })
  silent.offer(late, 1n)
  expect([await pbs.best(late.slot), (await pbs.submit(late)).status]).toEqual([1n, 502])

  for (const relay of [silent, honest, liar]) relay.offer(timely, 1n)
  await pbs.best(timely.slot)
  liar.block = makeBlock(timely.slot)
  expect((await pbs.submit(timely)).status).toBe(200)
  await eventually(async () => expect(await pbs.benched()).toEqual(['liar']))
})

test("in version 2, a 202 from a relay that did not bid the block does not cover the winner's failure", async () => {
  const block = makeBlock()
  const winner = (await startRelay({ blinded_blocks: refuse(400) })).offer(block, 9n)
  const pbs = await runPbs({ winner, bystander: (await startRelay()).offer(makeBlock(), 1n) })
  await pbs.best()
  expect((await pbs.submit(block, { version: 2 })).status).toBe(202)
  await eventually(async () => expect(await pbs.benched()).toEqual(['winner']))
})

test("a relay that copies another's block hash is not taken for its bidder, and cannot get it benched", async () => {
  const block = makeBlock()
  const forged = {
    ...block,
    ...blind('fulu', block.slot, {
      ...block.revealed,
      executionPayload: { ...block.revealed.executionPayload, gasUsed: 50_000 },
    }),
  }
  const honest = (await startRelay()).offer(block, 5n)
  const copier = (await startRelay({ blinded_blocks: refuse(400) })).offer(forged, 6n)
  const pbs = await runPbs({ honest, copier })
  await pbs.best()
  expect((await pbs.submit(forged)).status).toBe(502)
  await eventually(async () => expect(await pbs.benched()).toEqual(['copier']))
})

test("an unsigned copy of the winning bid does not let a relay's 202 stop the retries to the winner", async () => {
  const block = makeBlock()
  const failures = [refuse(503)]
  const winner = await startRelay({
    blinded_blocks: (request, response, { honest }) => (failures.shift() ?? honest.blinded_blocks)(request, response),
  })
  const pbs = await runPbs(
    { winner: winner.offer(block, 5n), copier: (await startRelay()).offer(block, 1n, newKey()) },
    { timeout_get_payload_ms: 30_000 },
  )
  await pbs.best()
  expect(await pbs.outcomes()).toEqual({ winner: 'won', copier: 'signature' })
  await pbs.submit(block, { version: 2 })
  expect((await pbs.record()).submissions).toMatchObject([{ deliveredBy: 'winner' }])
})

test('a relay that refuses a block which it has already delivered is not benched', async () => {
  const block = makeBlock()
  const relay = (await startRelay()).offer(block, 5n)
  const pbs = await runPbs({ relay })
  await pbs.best()
  expect((await pbs.submit(block)).status).toBe(200)
  relay.on.blinded_blocks = refuse(400)
  expect([(await pbs.submit(block)).status, await pbs.best()]).toEqual([502, 5n])
})
