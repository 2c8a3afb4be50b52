import { randomUUID } from 'node:crypto'
import { keccak256, parseEther, parseGwei, toBytes, toHex } from 'viem'
import { privateKeyToAccount } from 'viem/accounts'
import { describe, expect, test } from 'vitest'
import { checkBlobSidecar } from '../../../../ethereum/execution/kzg.js'
import { decodeTransaction, encodeWithSidecar } from '../../../../ethereum/execution/transactions.js'
import { bootDevnet, gainOf, shareDevnet } from '../../../support/devnet.js'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { addressAt, blobOf, TOOLBOX, toolbox } from '../../../support/orders.js'

const net = await shareDevnet()
const { tx, send, sendRaw, call, nextBlock, node } = net
const [ann, bob, cat, dan] = net.users
const orderHashes = ({ hashes }) => hashes.slice(0, -2)
const nextNumber = async () => (await node.getBlockNumber()) + 1n

describe('a bundle', () => {
  test('lands whole and in order, the most valuable first, and pays the proposer the bid', async () => {
    const low = await send(ann, [tx(ann, { tip: 1 }), tx(bob, { tip: 2 })])
    const high = await send(cat, [tx(cat, { ...toolbox('bribe'), value: parseEther('1'), tip: 0 })])
    const block = await nextBlock(low, high)
    expect(orderHashes(block)).toEqual([...high.hashes, ...low.hashes])
    expect(block.value).toBeGreaterThan(parseEther('1'))
    const { to } = await node.getTransaction({ hash: block.hashes.at(-2) })
    expect(await gainOf(node, to, block.number)).toBe(block.value)
    expect(await gainOf(node, net.builder.address, block.number)).toBeGreaterThan(-parseEther('0.00101'))
    expect(await low.status()).toMatchObject({ status: 'landed', blockNumber: toHex(block.number) })
    expect(await net.verify(block.number)).toMatchObject({ ok: true, uncovered: [] })
  })

  test('that fails leaves no trace, and only its sender learns why', async () => {
    const txs = [await tx(ann, toolbox('take', 1n)), await tx(bob, toolbox('fail', 'no luck'))]
    const failing = await send(ann, txs)
    const other = await send(cat, [tx(cat, toolbox('take', 1n))])
    expect(orderHashes(await nextBlock(failing, other))).toEqual(other.hashes)
    expect(await failing.status()).toMatchObject({ status: 'missed', reason: 'transaction 1 reverted: no luck' })
    const bundleHash = keccak256(`0x${failing.hashes.map((hash) => hash.slice(2)).join('')}`)
    expect(await call(ann, 'redoubt_bundleStatus', { bundleHash })).toMatchObject({ status: 'missed' })
    expect(await call(bob, 'redoubt_bundleStatus', { bundleHash })).toEqual({ status: 'unknown' })
    const told = (JSON.stringify(net.logs) + (await net.metrics())).toLowerCase()
    expect(told).toContain('builder_requests_total')
    for (const secret of [...failing.hashes, bundleHash, ...txs, ann.address, '0xno luck'])
      expect(told).not.toContain(secret.slice(2).toLowerCase())
  })

  test('keeps a transaction that may revert, and skips one that may be dropped', async () => {
    const txs = await Promise.all([tx(ann, toolbox('fail', '')), tx(bob, toolbox('fail', '')), tx(cat)])
    const [kept, dropped, plain] = txs.map((raw) => keccak256(raw))
    const bundle = await send(ann, txs, { revertingTxHashes: [kept], droppingTxHashes: [dropped] })
    expect(orderHashes(await nextBlock(bundle))).toEqual([kept, plain])
    expect((await node.getTransactionReceipt({ hash: kept })).status).toBe('reverted')
  })

  test('waits for its block and keeps to its time window', async () => {
    const later = await send(ann, [tx(ann)], { blockNumber: toHex((await nextNumber()) + 1n) })
    const early = await send(bob, [tx(bob)], { minTimestamp: 2 ** 40 })
    const late = await send(cat, [tx(cat)], { maxTimestamp: 5 })
    expect(orderHashes(await nextBlock(early, late))).toEqual([])
    expect((await early.status()).reason).toMatch(/before minTimestamp/)
    expect((await late.status()).reason).toMatch(/after maxTimestamp/)
    expect(orderHashes(await nextBlock(later))).toEqual(later.hashes)
  })

  test('refunds its share, less the cost of the payment', async () => {
    const refundRecipient = addressAt(0xf00d)
    const backrun = tx(bob, { ...toolbox('bribe'), value: parseEther('1'), tip: 0 })
    const block = await nextBlock(await send(bob, [tx(ann), backrun], { refundPercent: 90, refundRecipient }))
    const cost = 21_000n * BigInt(block.envelope.executionPayload.baseFeePerGas)
    expect(await gainOf(node, refundRecipient, block.number)).toBe(parseEther('0.9') - cost)
    expect(block.value).toBeLessThan(parseEther('0.102'))
  })

  test("cannot have the builder's top-up refunded", async () => {
    const topUp = tx(ann, { to: net.builder.address, value: parseEther('5'), tip: 0 })
    const theft = await send(bob, [topUp], { refundPercent: 99, refundRecipient: bob.address })
    expect(orderHashes(await nextBlock(theft))).toEqual([])
    expect((await theft.status()).reason).toMatch(/refund of 0 wei/)
  })

  test("cannot spend from the builder's account, or learn what another order left", async () => {
    const oldPayout = await send(bob, [tx(privateKeyToAccount(net.builder.privateKey), { to: bob.address, value: 5n })])
    const first = await send(ann, [tx(ann, { ...toolbox('take', 2n), tip: 9 })])
    const probe = await send(cat, [tx(cat, toolbox('take', 2n))])
    expect(orderHashes(await nextBlock(oldPayout, first, probe))).toEqual(first.hashes)
    expect((await oldPayout.status()).reason).toMatch(/from the builder's own account/)
    expect((await probe.status()).reason).toBe('it fails after the orders that came before it')
  })

  test('whose nonce is not due follows the order that makes it due', async () => {
    const second = await send(ann, [tx(ann, { ahead: 1, tip: 50 })])
    const gapped = await send(bob, [tx(bob, { ahead: 3 })])
    const first = await send(cat, [tx(ann)])
    expect(orderHashes(await nextBlock(first, gapped))).toEqual([...first.hashes, ...second.hashes])
    expect((await gapped.status()).reason).toMatch(/is not due/)
  })
})

describe('replacement', () => {
  test('goes by replacementNonce, or else by arrival, and only for the same signer', async () => {
    const replacementUuid = randomUUID()
    const first = await send(ann, [tx(ann, { tip: 9 })], { replacementUuid, replacementNonce: 5 })
    const second = await send(ann, [tx(ann, { tip: 2 })], { replacementUuid, replacementNonce: 6 })
    const stale = await failureOf(send(ann, [tx(ann, { tip: 30 })], { replacementUuid, replacementNonce: 4 }))
    expect(stale.message).toMatch(/^replacementNonce: must be above 6/)
    await send(bob, [tx(bob, { tip: 9 })], { replacementUuid })
    const latest = await send(bob, [tx(bob, { tip: 1 })], { replacementUuid })
    await call(cat, 'eth_cancelBundle', { replacementUuid })
    expect(orderHashes(await nextBlock(second, latest))).toEqual([...second.hashes, ...latest.hashes])
    expect((await first.status()).status).toBe('replaced')
  })

  test.each(['eth_cancelBundle', 'eth_sendBundle'])(
    'by %s withdraws a bid that the relay already has',
    async (method) => {
      const replacementUuid = randomUUID()
      const bundle = await send(ann, [tx(ann, { tip: 500 })], { replacementUuid })
      await eventually(() => expect(net.bestBid()?.transactions).toContain(bundle.hashes[0]))
      await call(ann, method, { replacementUuid })
      await eventually(() => expect(net.bestBid()?.transactions).toHaveLength(2))
      expect(orderHashes(await nextBlock())).toEqual([])
      expect((await bundle.status()).status).toBe('cancelled')
    },
  )
})

describe('a lone transaction', () => {
  test('of every type lands, and is never given to the node', async () => {
    const authorizationList = [await dan.signAuthorization({ address: TOOLBOX, chainId: 1337, nonce: 0 })]
    const kinds = [
      { gasPrice: parseGwei('9') },
      { gasPrice: parseGwei('8'), accessList: [{ address: TOOLBOX, storageKeys: [toHex(1, { size: 32 })] }] },
      { data: '0x60016000f3' },
      blobOf('hello'),
      { ...toolbox('take', 7n), to: dan.address, authorizationList },
    ]
    const orders = []
    for (const [at, fields] of kinds.entries())
      orders.push(await sendRaw(net.users[5 + at], tx(net.users[5 + at], fields)))
    expect(await node.request({ method: 'eth_getTransactionByHash', params: orders[0].hashes })).toBeNull()
    const block = await nextBlock(...orders)
    const receipts = await Promise.all(orders.map(({ hashes: [hash] }) => node.getTransactionReceipt({ hash })))
    expect(receipts.map(({ type, status }) => `${type} ${status}`)).toEqual(
      ['legacy', 'eip2930', 'eip1559', 'eip4844', 'eip7702'].map((type) => `${type} success`),
    )
    expect(block.blobHashes).toHaveLength(1)
    expect(await node.getCode(dan)).toBe(`0xef0100${TOOLBOX.slice(2)}`)
  })

  test("lands with a sidecar of Osaka's form too", async () => {
    const { transaction, sidecar } = decodeTransaction(toBytes(await tx(cat, blobOf('cells'))))
    const order = await sendRaw(cat, toHex(encodeWithSidecar(transaction, await checkBlobSidecar(sidecar, 1))))
    expect((await nextBlock(order)).blobHashes).toEqual(transaction.blobHashes)
  })

  test('is tried for five blocks', async () => {
    const fifth = await sendRaw(ann, tx(ann, { ahead: 1 }))
    const sixth = await sendRaw(bob, tx(bob, { ahead: 1 }))
    for (let count = 0; count < 4; count++) await nextBlock()
    expect((await nextBlock(await send(ann, [tx(ann)]))).hashes).toContain(fifth.hashes[0])
    expect((await nextBlock(await send(bob, [tx(bob)]))).hashes).not.toContain(sixth.hashes[0])
    expect((await sixth.status()).status).toBe('missed')
  })

  test("is taken from the node's mempool", async () => {
    const hash = await node.sendRawTransaction({ serializedTransaction: await tx(cat) })
    await eventually(() => expect(net.bestBid()?.transactions).toContain(hash))
    expect(orderHashes(await nextBlock())).toEqual([hash])
  })
})

test('eth_callBundle gives each result, and changes nothing', async () => {
  const txs = await Promise.all([tx(ann, { ...toolbox('bribe'), value: 77n }), tx(bob, toolbox('fail', 'why'))])
  const called = await call(ann, 'eth_callBundle', { txs, stateBlockNumber: 'latest' })
  expect(called.results).toMatchObject([{ ethSentToCoinbase: '77' }, { error: 'execution reverted', revert: 'why' }])
  expect(BigInt(called.coinbaseDiff)).toBe(BigInt(called.totalGasUsed) * parseGwei('1') + 77n)
  expect(await call(ann, 'eth_callBundle', { txs })).toEqual(called)
  expect((await failureOf(call(ann, 'eth_callBundle', { txs: [txs[0], txs[0]] }))).message).toMatch(/txs\[1\].*nonce/)
})

describe('a bad order is refused by name', async () => {
  const good = await tx(net.users[4])
  const blob = await tx(net.users[4], blobOf('x'))
  test.each([
    [{ txs: [] }, /^txs: must not be empty/],
    [{ txs: ['0x02'] }, /^txs\[0\]: the transaction/],
    [{ txs: [good, 'hello'] }, /^txs\[1\]: must be bytes/],
    [{ txs: Array(101).fill(good) }, /limit of 100 transactions/],
    [{ txs: [await tx(ann, { chainId: 1 })] }, /is for chain 1; this is chain 1337/],
    [{ txs: [await tx(ann, { gas: 20_000n })] }, /txs\[0\].*gas/],
    [{ txs: [await tx(ann, { gas: 2n ** 24n + 1n })] }, /txs\[0\].*16777216/],
    [{ txs: [blob.replace(/^(.{2000})00/, '$101')] }, /txs\[0\].*KZG proofs/],
    [{ txs: [good], blockNumber: '0x1' }, /^blockNumber: block 1 has passed/],
    [{ txs: [good], blockNumber: '0xffff' }, /^blockNumber: .*100 blocks ahead/],
    [{ txs: [good], revertingTxHash: [] }, /revertingTxHash/],
    [{ txs: [good], refundPercent: 100 }, /refundPercent/],
    [{ txs: [good], version: 'v1', refundPercent: 1 }, /^refundPercent: needs version v2/],
    [{ txs: [good], replacementUuid: 'mine' }, /replacementUuid: must be a UUID/],
    [{ txs: [good], minTimestamp: 9, maxTimestamp: 8 }, /^maxTimestamp/],
    [{ txs: [good], signingAddress: bob.address }, /^signingAddress/],
  ])('%#', async (bundle, expected) => {
    expect(await failureOf(call(ann, 'eth_sendBundle', bundle))).toMatchObject({
      code: -32602,
      message: expect.stringMatching(expected),
    })
  })

  test('without its signature, or with that of another body', async () => {
    expect((await failureOf(call(undefined, 'eth_sendBundle', { txs: [good] }))).message).toMatch(
      /^X-Flashbots-Signature/,
    )
    const header = { 'x-flashbots-signature': `${ann.address}:${await ann.signMessage({ message: 'other' })}` }
    const { error } = await net.post('{"jsonrpc":"2.0","id":1,"method":"eth_sendBundle","params":[{}]}', header)
    expect(error.message).toMatch(/is not that address's/)
  })
})

test('an order has its time, a signer has its limit, and a full pool evicts the least valuable', async () => {
  const small = await bootDevnet({
    fork: 'prague',
    builder: { pool_orders: 3, signer_orders: 2, order_ms: 1, mempool: false },
  })
  const slow = await small.send(ann, [small.tx(ann, { ...toolbox('burn'), gas: 16_000_000n })])
  await eventually(async () => expect((await slow.status()).reason).toMatch(/limit of 1 ms/))
  // It stays for two blocks after its own. The orders below are for later blocks, and never run.
  for (let count = 0; count < 3; count++) await small.nextBlock()

  const offer = (signer, tip) => small.send(signer, [small.tx(signer, { tip })], { blockNumber: 50 })
  const [least] = [await offer(ann, 2), await offer(ann, 3)]
  expect((await failureOf(offer(ann, 4))).message).toMatch(/limit of 2 waiting orders/)
  await offer(bob, 5)
  expect((await failureOf(offer(cat, 1))).message).toMatch(/limit of 3 orders/)
  expect((await least.status()).status).toBe('pending')
  await offer(cat, 6)
  expect((await least.status()).status).toBe('evicted')
  // A promise for a later block gives way to any for an earlier one.
  await small.send(dan, [small.tx(dan, { tip: 0.001 })], { blockNumber: 49 })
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
