// The devnet's relay and the builder, under a gateway that the test plays.
import { SecretKey } from '@chainsafe/blst'
import { keccak256 } from 'viem'
import { expect, test } from 'vitest'
import { BUILDER_FORKS } from '../../../../ethereum/consensus/builder-types.js'
import { newKey } from '../../../support/builder-messages.js'
import { shareDevnet } from '../../../support/devnet.js'
import { eventually } from '../../../support/enclaves.js'
import {
  asReference,
  constraints,
  delegation,
  inclusion,
  proofPayload,
  pubkeyOf,
  receiverHeaders,
} from '../../../support/fabric.js'
import { addressAt } from '../../../support/orders.js'

const net = await shareDevnet({ pbsSettings: { constraints: {} } })
const [ann, bob] = net.users
const gateway = newKey()
const proposerOf = (slot) => SecretKey.fromHex(net.validators[slot % 4])
const builder = net.logs.find(({ msg }) => msg === 'Key generated').data.pubkey

async function ask(path, body, headers) {
  const init = { method: body ? 'POST' : 'GET', body: typeof body === 'object' ? JSON.stringify(body) : body, headers }
  const response = await fetch(net.endpoints.relay + path, init)
  const text = await response.text()
  return { status: response.status, text, json: text && JSON.parse(text) }
}
const openSlot = async () => Number((await ask('/relay/v1/builder/validators')).json[0].slot)
const delegate = (signed) => ask('/constraints/v0/builder/delegate', signed)
const constrain = (...signed) => ask('/constraints/v0/builder/constraints', signed)
const refused = (status, pattern) => ({ status, json: { code: status, message: expect.stringMatching(pattern) } })
/** Waits until the relay's best bid has each of these transactions. */
const untilBidHas = (...raws) =>
  eventually(() =>
    expect(net.bestBid()?.transactions).toEqual(expect.arrayContaining(raws.map((raw) => keccak256(raw)))),
  )

async function constrained(list, options) {
  const slot = await openSlot()
  await delegate(delegation(proposerOf(slot), gateway, slot))
  const signed = constraints(
    proposerOf(slot),
    gateway,
    slot,
    await Promise.all(list.map(async ([raw, index]) => inclusion(slot, await raw, index))),
    options,
  )
  expect((await constrain(signed)).status).toBe(200)
  return slot
}

test('a delegation must be the first, for a coming slot, from its proposer', async () => {
  const slot = (await openSlot()) + 40
  for (const [signed, reason] of [
    [delegation(proposerOf(0), gateway, 0), /slot 0 is past/],
    [delegation(proposerOf(slot + 1), gateway, slot), /not from the proposer/],
    [delegation(proposerOf(slot), gateway, slot, { signer: gateway }), /signature is not its proposer's/],
    [delegation(proposerOf(slot), gateway, slot, { committer: addressAt(0) }), /zero address/],
    [{ ...delegation(proposerOf(slot), gateway, slot), signing_id: undefined }, /signing_id/],
  ]) {
    expect(await delegate(signed)).toMatchObject(refused(400, reason))
  }
  const signed = delegation(proposerOf(slot), gateway, slot)
  expect((await ask('/delegation', asReference(signed))).status).toBe(200)
  expect(await delegate(delegation(proposerOf(slot), newKey(), slot))).toMatchObject(refused(400, /already delegated/))
  expect((await ask(`/constraints/v0/relay/delegations/${slot}`)).json).toEqual([signed])
  const { text, json } = await ask(`/delegations/${slot}`)
  expect(json).toEqual({ delegations: [JSON.parse(asReference(signed))] })
  expect(text).toContain(`"nonce":${signed.nonce},`)
  expect((await ask('/constraints/v0/builder/capabilities')).json).toEqual({
    constraintTypes: [1, 2],
    constraint_types: [1, 2],
  })
})

test('constraints must be the delegate’s, and only their receivers read them, also on the stream', async () => {
  const slot = (await openSlot()) + 41
  const proposer = proposerOf(slot)
  const reader = newKey()
  const stranger = newKey()
  const list = [inclusion(slot, await net.tx(ann))]
  expect(await constrain(constraints(proposer, gateway, slot, list))).toMatchObject(refused(400, /not delegated/))
  await delegate(delegation(proposer, gateway, slot))
  for (const [signed, reason] of [
    [constraints(proposer, stranger, slot, list), /not the delegate of slot/],
    [constraints(proposer, gateway, slot, list, { signer: stranger }), /signature is not the delegate's/],
    [constraints(proposer, gateway, slot, [{ type: 9, payload: '0x' }]), /type 9/],
    [constraints(proposer, gateway, slot, [inclusion(slot + 1, await net.tx(ann))]), /another slot/],
    [constraints(proposer, gateway, slot, Array(257).fill(list[0])), /256/],
  ]) {
    expect(await constrain(signed)).toMatchObject(refused(400, reason))
  }

  const follow = (key) =>
    fetch(`${net.endpoints.relay}/constraints/v0/relay/constraints_stream/${slot}`, {
      headers: receiverHeaders(key, slot),
    })
  const allowed = await follow(reader)
  const barred = await follow(stranger)
  const signed = constraints(proposer, gateway, slot, list, { receivers: [pubkeyOf(reader)] })
  expect((await ask('/constraints', asReference(signed))).status).toBe(200)
  const events = allowed.body.getReader()
  expect(JSON.parse(/^data: (.*)$/m.exec(Buffer.from((await events.read()).value))[1])).toMatchObject([signed])
  await events.cancel()
  expect([await barred.text(), (await follow(stranger)).status]).toEqual(['', 403])

  const read = (headers, query = '') => ask(`/constraints/v0/relay/constraints/${slot}${query}`, undefined, headers)
  expect(await read()).toMatchObject(refused(401, /without the X-Receiver headers is not a receiver/))
  expect(await read(receiverHeaders(stranger, slot))).toMatchObject(refused(403, /is not a receiver/))
  expect(await read(receiverHeaders(reader, slot + 1))).toMatchObject(refused(401, /not a key's signature/))
  expect((await read(receiverHeaders(reader, slot))).json.constraints).toMatchObject([
    { message: { slot, constraints: [{ constraint_type: 1 }] } },
  ])
  expect((await read(receiverHeaders(reader, slot), '?api=spec')).json).toMatchObject([signed])
})

test('the builder signs in as a receiver, keeps constraints in their order, and past ones are public', async () => {
  const raws = [await net.tx(bob), await net.tx(ann, { tip: 99 })]
  const slot = await constrained(
    raws.map((raw) => [raw]),
    { receivers: [builder] },
  )
  await untilBidHas(...raws)
  expect(net.bestBid().transactions.slice(0, 2)).toEqual(raws.map((raw) => keccak256(raw)))
  // This proposer has no signer to sign in with, so it cannot know what a block must hold.
  expect((await net.propose()).value).toBeUndefined()
  await eventually(() =>
    expect(JSON.stringify(net.logs)).toMatch(/No relay gave the slot's constraints.*401.*built locally/),
  )
  expect((await ask(`/constraints/v0/relay/constraints/${slot}`)).json).toHaveLength(1)
})

test('a later message is kept too, and the proposer takes the bid on the word of no delegator', async () => {
  const first = await net.tx(ann)
  const second = await net.tx(bob)
  const slot = await constrained([[first]])
  await untilBidHas(first)
  await constrain(constraints(proposerOf(slot), gateway, slot, [inclusion(slot, second, 3)]))
  await untilBidHas(first, second)
  const { value, envelope } = await net.propose()
  expect(value).toBeGreaterThan(0n)
  expect(net.logs.findLast(({ msg, data }) => msg === 'Bid' && data.slot === slot).data.constraints).toBe(2)
  expect([0, 3].map((at) => envelope.executionPayload.transactions[at])).toEqual([first, second])
})

test.each([
  ['a nonce that is not due', () => [[[net.tx(ann, { ahead: 3 })]]], /cannot be met: constraint 0/],
  [
    'two at one index',
    () => [
      [
        [net.tx(ann), 0],
        [net.tx(bob), 0],
      ],
    ],
    /constraint 1 cannot be at index 0/,
  ],
  ['other receivers', () => [[[net.tx(ann)]], { receivers: [pubkeyOf(newKey())] }], /not among their receivers/],
])('the builder does not bid for %s, and the relay drops its earlier bid', async (_, make, reason) => {
  await eventually(() => expect(net.bestBid()).toBeDefined())
  const slot = await constrained(...make())
  await eventually(() =>
    expect(net.logs.find(({ data }) => data?.slot === slot && data.code === 'CONSTRAINTS_UNMET')?.msg).toMatch(reason),
  )
  const bids = net.logs.filter(({ msg }) => msg === 'Bid').length
  await net.send(bob, [net.tx(bob, { tip: 80 })])
  expect([net.bestBid(), (await net.propose()).value]).toEqual([undefined, undefined])
  expect(
    net.logs
      .filter(({ msg }) => msg === 'Bid')
      .slice(bids)
      .filter(({ data }) => data.slot === slot),
  ).toEqual([])
})

test('the relay refuses a block without proofs, or with wrong ones', async () => {
  const raw = await net.tx(ann)
  const slot = await constrained([[raw]])
  const type = BUILDER_FORKS.get('fulu').submission
  const block = type.defaultValue()
  block.message.slot = BigInt(slot)
  block.executionPayload.transactions = [Buffer.from(raw.slice(2), 'hex')]
  const headers = { 'content-type': 'application/json' }
  expect(await ask('/relay/v1/builder/blocks', type.toJson(block), headers)).toMatchObject(
    refused(400, /0 proofs for 1 constraints/),
  )
  const proofs = { constraint_types: [1], payloads: [proofPayload(raw, 0, Array(21).fill(Buffer.alloc(32)))] }
  expect(
    await ask('/constraints/v0/relay/blocks_with_proofs', { ...type.toJson(block), proofs }, headers),
  ).toMatchObject(refused(400, /do not lead to/))
})
