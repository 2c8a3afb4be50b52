// The builder beside geth. The devnet gives the slots, the relay and the proposer, and geth follows its blocks.
import { randomUUID } from 'node:crypto'
import { createPublicClient, http, keccak256, parseGwei, toHex } from 'viem'
import { describe, expect, onTestFinished, test } from 'vitest'
import { bootDevnet, gainOf } from '../support/devnet.js'
import { eventually } from '../support/enclaves.js'
import { startGeth } from '../support/geth.js'
import { addressAt, blobOf, TOOLBOX, token, toolbox } from '../support/orders.js'

const { GETH_BIN } = process.env
const feeRecipient = addressAt(0xfee)
const WITHDRAWAL_REQUESTS = '0x00000961Ef480Eb55e80D19ad83579A64c007002'

/** Without `transport`, the builder keeps to the devnet's node, and geth only imports. */
async function besideGeth({ transport, builder, ...options }) {
  const peer = { geth: undefined, heads: [], verdicts: [], isDown: false }
  const net = await bootDevnet({
    feeRecipient,
    ...options,
    async builderSettings({ genesis }) {
      peer.geth = await startGeth(GETH_BIN, genesis)
      onTestFinished(peer.geth.close)
      return { ...(transport && { node_url: peer.geth.urls[transport] }), ...builder }
    },
    async onHead(block) {
      peer.heads.push(block)
      if (!peer.isDown) peer.verdicts.push((await peer.geth.adopt(block)).status)
    },
  })
  return Object.assign(peer, net, { gethNode: createPublicClient({ transport: http(peer.geth.urls.http) }) })
}

/** Orders of every kind for the next block, and those among them that must land. */
async function mixedOrders({ users, tx, send, sendRaw, call, node, chainId }, round) {
  const prize = BigInt(round + 1)
  const lone = [
    { gasPrice: parseGwei('5'), to: addressAt(0x10000 + round), value: 1n },
    {
      gasPrice: parseGwei('6'),
      ...toolbox('free', prize - 1n),
      accessList: [{ address: TOOLBOX, storageKeys: [toHex(1, { size: 32 })] }],
    },
    { data: '0x6001600055600a60005260206000f3' },
    round % 10 === 3 ? blobOf(`blob ${round}`) : toolbox('burn'),
    { to: WITHDRAWAL_REQUESTS, data: toHex(round, { size: 56 }), value: 1000n },
  ][round % 5]
  const [ann, bob, cat, dan, eve, fay, gus, hal] = users
  const delegate = round % 2 ? TOOLBOX : addressAt(0)
  const authorization = await hal.signAuthorization({
    address: delegate,
    chainId,
    nonce: await node.getTransactionCount(hal),
  })
  const failing = await tx(dan, toolbox('fail', 'no'))
  const replacementUuid = randomUUID()
  const blockNumber = Number(await node.getBlockNumber()) + 1
  const bundle = (signer, txs, terms) => send(signer, txs, { blockNumber, ...terms })
  await bundle(gus, [tx(gus, { tip: 900 })], { replacementUuid })
  await call(gus, 'eth_cancelBundle', { replacementUuid })
  const landing = [
    await bundle(ann, [tx(ann, { ...toolbox('take', prize), tip: 9 })]),
    await bundle(cat, [
      tx(cat, token('mint', cat.address, 9n)),
      tx(cat, { ...token('transfer', addressAt(round + 1), 4n), ahead: 1 }),
    ]),
    await bundle(dan, [failing, tx(dan, { ...toolbox('bribe'), value: 10n ** 16n, ahead: 1 })], {
      revertingTxHashes: [keccak256(failing)],
      refundPercent: 50,
    }),
    await bundle(fay, [tx(fay, { ...toolbox('take', prize), to: hal.address, authorizationList: [authorization] })]),
    await sendRaw(eve, tx(eve, lone)),
  ]
  return { landing, losing: await bundle(bob, [tx(bob, { ...toolbox('take', prize), tip: 2 })]) }
}

async function runBlocks(net, count) {
  for (let round = 0; round < count; round++) {
    const { landing, losing } = await mixedOrders(net, round)
    const block = await net.nextBlock(...landing, losing)
    expect(block.hashes).toEqual(expect.arrayContaining(landing.flatMap(({ hashes }) => hashes)))
    // The orders' seven, a refund, the payout and any proof.
    expect(block.hashes).toHaveLength(net.isPrague ? 9 : 10)
    expect((await net.gethNode.getBlock()).hash).toBe(block.hash)
    expect(await gainOf(net.gethNode, feeRecipient, block.number)).toBeGreaterThanOrEqual(block.value)
  }
  expect(net.verdicts).toEqual(net.heads.map(() => 'VALID'))
  expect(net.logs.filter(({ level }) => level === 'error')).toEqual([])
}

describe.skipIf(!GETH_BIN)('geth', { timeout: 600_000 }, () => {
  test('seals 50 consecutive blocks of mixed orders, towards the gas limit that the proposer registered', async () => {
    const net = await besideGeth({ transport: 'http', gasLimit: 59_000_000n, builder: { set_node_gas_limit: true } })
    await runBlocks(net, 50)
    expect((await net.gethNode.getBlock()).gasLimit).toBe(59_000_000n)
    expect(net.heads.filter(({ blobHashes }) => blobHashes.length > 0)).toHaveLength(5)
    expect(net.heads.filter(({ envelope }) => envelope.executionRequests.length > 0)).toHaveLength(10)
  })

  test('serves the builder over a WebSocket, under Prague', async () => {
    await runBlocks(Object.assign(await besideGeth({ transport: 'ws', fork: 'prague' }), { isPrague: true }), 5)
  })

  test("imports the devnet's own blocks", async () => {
    await runBlocks(await besideGeth({}), 10)
  })

  test('serves it over IPC, and is stopped and started again', async () => {
    const net = await besideGeth({ transport: 'ipc' })
    await runBlocks(net, 2)
    net.isDown = true
    await net.geth.stop('SIGTERM')
    await net.propose()
    await eventually(() => expect(net.logs.some(({ data }) => data?.code === 'NODE_UNAVAILABLE')).toBe(true))
    await net.geth.start()
    await net.geth.adopt(net.heads.at(-1))
    net.isDown = false
    expect((await net.nextBlock()).hash).toBe((await net.gethNode.getBlock()).hash)
  })

  test('that keeps to its own gas limit has its slots skipped and counted', async () => {
    const net = await besideGeth({ transport: 'http', gasLimit: 30_000_000n })
    await eventually(() => expect(net.logs.some(({ data }) => data?.code === 'GAS_LIMIT_MISSED')).toBe(true))
    expect((await net.propose()).value).toBeUndefined()
    await eventually(async () => expect(await net.metrics()).toMatch(/builder_slots_total\{outcome="gas-limit-missed"/))
  })
})
