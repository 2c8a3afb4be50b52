import { parseEther } from 'viem'
import { expect, test } from 'vitest'
import { bootDevnet, gainOf } from '../../../support/devnet.js'
import { eventually } from '../../../support/enclaves.js'
import { addressAt, blobOf, FORWARDER, toolbox } from '../../../support/orders.js'
import { httpServer, sendJson } from '../../../support/relays.js'

/** Stands before a service of the devnet. A test sets `isDown`, or `edit` to change the answers. */
async function gate(url) {
  const state = { isDown: false, edit: undefined }
  const server = await httpServer(async (request, response) => {
    if (state.isDown) return response.destroy()
    const {
      method,
      body,
      headers: { host: _, ...headers },
    } = request
    const reply = await fetch(url + request.url, { method, headers, body: method === 'POST' ? body : undefined }).catch(
      () => undefined,
    )
    if (!reply) return response.destroy()
    if (state.edit) return sendJson(response, await state.edit(JSON.parse(body), await reply.json()))
    response.writeHead(reply.status, { 'content-type': 'application/json' }).end(await reply.text())
  })
  return Object.assign(state, { url: server.url })
}

async function gatedDevnet(settings) {
  const gates = {}
  const net = await bootDevnet({
    async builderSettings({ endpoints }) {
      Object.assign(gates, { node: await gate(endpoints.rpc), relay: await gate(endpoints.relay) })
      return {
        node_url: gates.node.url,
        relays: [{ id: 'gated', url: gates.relay.url }],
        ...settings?.(gates, endpoints),
      }
    },
  })
  await net.nextBlock()
  return { ...net, gates }
}

const logged = ({ logs }, pattern) =>
  eventually(() =>
    expect(
      logs
        .filter(({ module }) => module === 'builder')
        .map(({ msg }) => msg)
        .join('\n'),
    ).toMatch(pattern),
  )

test("the proposer's gas limit is honoured, and a recipient that forwards its pay is paid last", async () => {
  const net = await bootDevnet({ feeRecipient: FORWARDER, gasLimit: 30_000_000n })
  const parent = await net.node.getBlock()
  const block = await net.nextBlock()
  expect(BigInt(block.envelope.executionPayload.gasLimit)).toBe(parent.gasLimit - (parent.gasLimit / 1024n - 1n))
  expect(await gainOf(net.node, addressAt(0xbeef), block.number)).toBe(block.value)
  expect(await net.verify(block.number)).toMatchObject({ uncovered: [block.hashes.at(-1)] })
})

test('under Prague, with no proofs, sorted by profit per gas and with a margin', async () => {
  const net = await bootDevnet({
    fork: 'prague',
    builder: { sort: 'profit-per-gas', margin_percent: 10, subsidy_eth: '0.001' },
  })
  const [ann, bob, cat] = net.users
  const heavy = await net.send(ann, [net.tx(ann, { ...toolbox('take', 1n), tip: 700 })])
  const light = await net.send(bob, [net.tx(bob, { tip: 900 })])
  const blob = await net.send(cat, [net.tx(cat, blobOf('prague'))])
  const block = await net.nextBlock(heavy, light, blob)
  expect(block.hashes.slice(0, 2)).toEqual([...light.hashes, ...heavy.hashes])
  expect([block.hashes.length, block.blobHashes.length]).toEqual([4, 1])
  const kept = (await gainOf(net.node, net.builder.address, block.number)) + parseEther('0.001')
  expect(Number(kept) / Number(kept + block.value - parseEther('0.001'))).toBeCloseTo(0.1, 6)
})

test('a node that dies is logged, and the next slot has a bid', async () => {
  const net = await gatedDevnet()
  net.gates.node.isDown = true
  await net.propose()
  await logged(net, /No new bid. The node cannot be reached/)
  expect((await net.propose()).value).toBeUndefined()
  net.gates.node.isDown = false
  const bundle = await net.send(net.users[0], [net.tx(net.users[0])], {
    blockNumber: Number(await net.node.getBlockNumber()) + 1,
  })
  expect((await net.nextBlock(bundle)).hashes).toContain(bundle.hashes[0])
})

test('a dead relay is logged, holds up no other, and gets the next slot', async () => {
  const net = await gatedDevnet(({ relay }, endpoints) => ({
    relays: [{ id: 'gated', url: relay.url }, { url: endpoints.relay }],
  }))
  const taken = async () =>
    Number(/builder_submissions_total\{relay="gated",result="ok".* (\d+)/.exec(await net.metrics())?.[1])
  net.gates.relay.isDown = true
  await net.nextBlock()
  await net.nextBlock()
  await logged(net, /A relay did not take a block/)
  const before = await taken()
  net.gates.relay.isDown = false
  await net.nextBlock()
  await eventually(async () => expect(await taken()).toBeGreaterThan(before))
})

test('after a reorganisation it builds on the new head, with the orders that were lost', async () => {
  const net = await bootDevnet()
  const bundle = await net.send(net.users[0], [net.tx(net.users[0], toolbox('take', 1n))])
  const lost = await net.nextBlock(bundle)
  await net.reorg()
  await logged(net, /The chain was reorganised/)
  const block = await net.nextBlock(bundle)
  expect([block.number, block.hashes[0]]).toEqual([lost.number, bundle.hashes[0]])
  expect(block.hash).not.toBe(lost.hash)
  expect(await net.verify(block.hash)).toMatchObject({ ok: true })
})

test('an account that cannot pay is logged, and bids once it is funded', async () => {
  const net = await bootDevnet({ builder: { subsidy_eth: '10001' } })
  await logged(net, new RegExp(`account ${net.builder.address.toLowerCase()} would have .* Fund it`))
  const funding = await net.tx(net.users[0], { to: net.builder.address, value: parseEther('9000') })
  await net.node.sendRawTransaction({ serializedTransaction: funding })
  await eventually(() => expect(net.bestBid()).toBeDefined())
  // The top-up is no profit, so it is not passed on.
  expect(Number((await net.propose()).value) / 1e18).toBeCloseTo(10001)
})

test('an order that the node runs differently is left out, and the rest is bid', async () => {
  const net = await gatedDevnet()
  const [odd, plain] = await Promise.all([net.tx(net.users[0], { tip: 5 }), net.tx(net.users[1])])
  net.gates.node.edit = (calls, replies) => {
    for (const [at, { method, params }] of calls.entries())
      if (method === 'testing_buildBlockV1' && params[2].includes(odd))
        replies[at].result.executionPayload.gasUsed = '0x1'
    return replies
  }
  const orders = [await net.send(net.users[0], [odd]), await net.send(net.users[1], [plain])]
  expect((await net.nextBlock(...orders)).hashes.slice(0, -2)).toEqual(orders[1].hashes)
  expect((await orders[0].status()).reason).toMatch(/the node does not run it/)
})

test('a slot whose gas limit the node misses is skipped and counted', async () => {
  const net = await gatedDevnet()
  net.gates.node.edit = (_, replies) => {
    for (const { result } of replies) if (result?.executionPayload) result.executionPayload.gasLimit = '0x3938701'
    return replies
  }
  await net.propose()
  await logged(net, /seals with a gas limit of 60000001/)
  expect((await net.propose()).value).toBeUndefined()
  await eventually(async () => expect(await net.metrics()).toMatch(/builder_slots_total\{outcome="gas-limit-missed"/))
})

test('a block that did not reach a relay is sent again, so that a cancellation holds', async () => {
  const net = await gatedDevnet()
  const [ann] = net.users
  const replacementUuid = crypto.randomUUID()
  const { hashes } = await net.send(ann, [net.tx(ann)], { replacementUuid })
  await eventually(() => expect(net.bestBid()?.transactions).toContain(hashes[0]))
  net.gates.relay.isDown = true
  await net.call(ann, 'eth_cancelBundle', { replacementUuid })
  await logged(net, /A relay did not take a block/)
  net.gates.relay.isDown = false
  await eventually(() => expect(net.bestBid()?.transactions).toHaveLength(2))
})

test('one relay cannot name another fee recipient than the others do', async () => {
  const liar = await httpServer(async ({ url }, response) => {
    if (!url.endsWith('/validators')) return response.writeHead(400).end()
    const duties = await (await fetch(liar.honest + url)).json()
    for (const { entry } of duties)
      Object.assign(entry.message, { fee_recipient: addressAt(0xbad), timestamp: String(2 ** 40) })
    sendJson(response, duties)
  })
  const net = await gatedDevnet((_, { relay }) => {
    liar.honest = relay
    return { relays: [{ url: liar.url }, { url: relay }] }
  })
  expect(await gainOf(net.node, addressAt(0xbad), (await net.nextBlock()).number)).toBe(0n)
})
