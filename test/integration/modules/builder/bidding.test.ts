import { parseEther } from 'viem'
import { beforeEach, describe, expect, test } from 'vitest'
import { ROLES } from '../../../../tools/devnet/accounts.js'
import { bootDevnet, gainOf, shareDevnet, valueIn } from '../../../support/devnet.js'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { openGate } from '../../../support/gate.js'
import { addressAt, FORWARDER, toolbox } from '../../../support/orders.js'

const [node, relay, secondRelay, liar] = await Promise.all([openGate(), openGate(), openGate(), openGate()])
liar.edit = (_, duties) => {
  for (const { entry } of duties)
    Object.assign(entry.message, { fee_recipient: addressAt(0xbad), timestamp: String(2 ** 40) })
  return duties
}
const net = await shareDevnet({
  builderSettings({ endpoints }) {
    node.target = endpoints.rpc
    for (const gate of [relay, secondRelay, liar]) gate.target = endpoints.relay
    // As many lie as do not, so that no majority decides.
    const relays = [liar, liar, relay, secondRelay].map(({ url }, at) => ({
      id: ['liar', 'twin', 'first', 'second'][at],
      url,
    }))
    return { node_url: node.url, relays, store_orders: true }
  },
})
const [ann, bob, cat] = net.users

const submissions = async (id, result) =>
  valueIn(await net.metrics(), `builder_submissions_total{relay="${id}",result="${result}"`)
const slots = async (outcome) => valueIn(await net.metrics(), `builder_slots_total{outcome="${outcome}"`)

function expectLogged({ logs }, pattern) {
  const lines = () => logs.filter(({ module }) => module === 'builder').map(({ msg }) => msg)
  return eventually(() => expect(lines().join('\n')).toMatch(pattern))
}

describe('with a node and relays that go wrong', () => {
  beforeEach(async () => {
    for (const gate of [node, relay, secondRelay]) Object.assign(gate, { isDown: false, edit: undefined })
    await net.nextBlock()
    // Only the line with its process ID is needed later.
    net.logs.splice(0, Infinity, ...net.logs.filter(({ pid }) => pid))
  })

  test('relays cannot name another fee recipient than the others do', async () => {
    expect(await gainOf(net.node, addressAt(0xbad), (await net.nextBlock()).number)).toBe(0n)
    expect(await net.metrics()).not.toContain('relay="liar"')
  })

  test('a node that dies is logged, and the next slot has a bid', async () => {
    node.isDown = true
    await net.propose()
    await expectLogged(net, /No new bid. The node cannot be reached/)
    expect((await net.propose()).value).toBeUndefined()
    node.isDown = false
    const bundle = await net.send(ann, [net.tx(ann)], { blockNumber: Number(await net.node.getBlockNumber()) + 1 })
    expect((await net.nextBlock(bundle)).hashes).toContain(bundle.hashes[0])
  })

  test('a dead relay is logged, holds up no other, and gets the next slot', async () => {
    relay.isDown = true
    await net.nextBlock()
    await net.nextBlock()
    await expectLogged(net, /A relay did not take a block/)
    const before = await submissions('first', 'ok')
    relay.isDown = false
    await net.nextBlock()
    await eventually(async () => expect(await submissions('first', 'ok')).toBeGreaterThan(before))
  })

  test('after a reorganisation it builds on the new head, with the orders that were lost', async () => {
    const bundle = await net.send(ann, [net.tx(ann, toolbox('take', 1n))])
    const lost = await net.nextBlock(bundle)
    await net.reorg()
    const block = await net.nextBlock(bundle)
    expect([block.number, block.hashes[0]]).toEqual([lost.number, bundle.hashes[0]])
    expect(block.hash).not.toBe(lost.hash)
    expect(await net.verify(block.hash)).toMatchObject({ ok: true })
    await expectLogged(net, /The chain was reorganised/)
  })

  test('an order that the node runs differently is left out, and the rest is bid', async () => {
    const odd = await net.tx(ann, { tip: 5 })
    node.edit = (calls, replies) => {
      for (const [at, { method, params }] of calls.entries())
        if (method === 'testing_buildBlockV1' && params[2].includes(odd))
          replies[at].result.executionPayload.gasUsed = '0x1'
      return replies
    }
    const orders = [await net.send(ann, [odd]), await net.send(bob, [net.tx(bob)])]
    expect((await net.nextBlock(...orders)).hashes.slice(0, -2)).toEqual(orders[1].hashes)
    expect((await orders[0].status()).reason).toMatch(/the node does not run it/)
  })

  /** Ends the open slot, and has the node seal the next one's blocks with these fields. */
  async function sealWith(fields) {
    node.edit = (_, replies) => {
      for (const { result } of replies) if (result?.executionPayload) Object.assign(result.executionPayload, fields)
      return replies
    }
    await net.propose()
  }

  test.each([
    ['misses the gas limit', { gasLimit: '0x3938701' }, /seals with a gas limit of 60000001/, 'gas-limit-missed'],
    [
      'gives a reply of another shape',
      { baseFeePerGas: 7 },
      /executionPayload\.baseFeePerGas: must be hex/,
      'reply-invalid',
    ],
  ])('a slot in which the node %s is skipped, logged and counted', async (_, fields, words, outcome) => {
    await sealWith(fields)
    await expectLogged(net, words)
    expect((await net.propose()).value).toBeUndefined()
    await eventually(async () => expect(await slots(outcome)).toBeGreaterThan(0))
  })

  test("a node in a later fork than the chain's schedule has gets no bid, and health says so until it is put right", async () => {
    const problems = () => net.enclave.health().modules.builder.problems
    await sealWith({ slotNumber: '0x1' })
    await eventually(() =>
      expect(problems()).toMatchObject([{ code: 'FORK_UNSUPPORTED', message: expect.stringContaining('slotNumber') }]),
    )
    expect((await net.propose()).value).toBeUndefined()
    node.edit = undefined
    await net.nextBlock()
    await eventually(() => expect(problems()).toBeUndefined())
  })

  test('a block that did not reach a relay is sent again, so that a cancellation holds', async () => {
    const replacementUuid = crypto.randomUUID()
    await net.untilBid(await net.send(ann, [net.tx(ann)], { replacementUuid }))
    expect(net.bestBid().transactions).toHaveLength(3)
    const before = await submissions('first', 'failed')
    relay.isDown = true
    secondRelay.isDown = true
    await net.call(ann, 'eth_cancelBundle', { replacementUuid })
    await eventually(async () => expect(await submissions('first', 'failed')).toBeGreaterThan(before))
    await expectLogged(net, /A relay did not take a block/)
    relay.isDown = false
    await eventually(() => expect(net.bestBid()?.transactions).toHaveLength(2))
  })

  test('under store_orders, orders and cancellations outlast a kill', async () => {
    const kept = [await net.send(ann, [net.tx(ann, { tip: 9 })]), await net.sendRaw(bob, net.tx(bob))]
    const terms = { replacementUuid: crypto.randomUUID(), replacementNonce: 1 }
    await net.send(cat, [net.tx(cat)], terms)
    await net.call(cat, 'eth_cancelBundle', { ...terms, replacementNonce: 2 })
    await net.restart('builder')
    await eventually(async () => expect((await kept[1].status()).status).toBe('bid'))
    expect((await failureOf(net.send(cat, [net.tx(cat)], terms))).message).toMatch(/must be above 2/)
    await eventually(() => expect(net.bestBid().transactions).toHaveLength(4))
    expect((await net.nextBlock(...kept)).hashes.slice(0, -2)).toEqual(kept.flatMap(({ hashes }) => hashes))
  })
})

test("a builder bids once it is funded, keeps a proposer's unusual terms, and by default tells a sender nothing early", async () => {
  const coinbase = ROLES.builder.address.toLowerCase()
  const poor = await bootDevnet({
    alloc: { [coinbase]: { balance: '0x0' } },
    feeRecipient: FORWARDER,
    gasLimit: 30_000_000n,
    builder: { live_status: false, funders: [bob.address] },
  })
  await expectLogged(poor, new RegExp(`account ${coinbase} would have .* Fund it`))
  const funding = await poor.tx(ann, { to: coinbase, value: parseEther('9000') })
  await poor.node.sendRawTransaction({ serializedTransaction: funding })
  const parent = await poor.node.getBlock()
  const block = await poor.nextBlock()
  // The top-up is no profit, so only the subsidy is passed on.
  expect(Number(block.value) / 1e18).toBeCloseTo(0.001, 3)

  // The gas limit moves towards the proposer's, and a recipient that forwards its pay is paid last.
  expect(BigInt(block.envelope.executionPayload.gasLimit)).toBe(parent.gasLimit - (parent.gasLimit / 1024n - 1n))
  expect(await gainOf(poor.node, addressAt(0xbeef), block.number)).toBe(block.value)
  expect(await poor.verify(block.number)).toMatchObject({ uncovered: [block.hashes.at(-1)] })

  const bundle = await poor.send(ann, [poor.tx(bob, { to: coinbase, value: parseEther('5') })])
  await eventually(() => expect(poor.bestBid()?.transactions).toContain(bundle.hashes[0]))
  expect((await bundle.status()).status).toBe('pending')
  expect((await poor.nextBlock()).value).toBeLessThan(parseEther('0.01'))
  expect((await bundle.status()).status).toBe('landed')
})
