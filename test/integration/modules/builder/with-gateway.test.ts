// The builder beside a gateway: priority updates, and assertions on what the gateway would promise.
import { keccak256, toFunctionSelector } from 'viem'
import { describe, expect, test } from 'vitest'
import { shareDevnet } from '../../../support/devnet.js'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { openGatewayNet } from '../../../support/gateway.js'
import { accountOf, TOKEN, token } from '../../../support/orders.js'
import { creation, PROTOCOLS, place } from '../../../support/protocols.js'

const [feed, owned, vault] = ['Feed', 'Owned', 'Vault'].map((name) => place(name))
const assertions = [
  { adopter: owned.address, code: creation('SameOwner') },
  { adopter: vault.address, code: creation('NoDrain', TOKEN, 3600n) },
]
const [oracle, rival, urgent] = ['0x01', '0x02', '0x03'].map((seed) => accountOf(keccak256(seed)))
const priority_senders = [
  { address: oracle.address },
  { address: rival.address },
  { address: urgent.address, top: true },
]
const options = {
  alloc: PROTOCOLS,
  funded: priority_senders,
  builder: { priority_senders, assertions },
  gateway: { at_index: true },
}
const net = await shareDevnet(options, openGatewayNet)
const { tx } = net
const [ann, bob, cat, dan] = net.users

/** An order without a block number is for the builder's next block, so this waits until the builder has moved on. */
async function endSlot(...orders) {
  const block = await net.endSlot(...orders)
  await net.untilBid()
  return block
}
const order = (from, fields) => net.send(from, [tx(from, fields)])
async function update(from, fields) {
  const raw = await tx(from, fields)
  const { bundleHash } = await net.call(from, 'redoubt_sendPriorityUpdate', { txs: [raw] })
  return { hashes: [keccak256(raw)], status: () => net.call(from, 'redoubt_bundleStatus', { bundleHash }) }
}
/** Without the payout and the proof. */
const contentOf = ({ hashes }) => hashes.slice(0, -2)
const hashesOf = (...orders) => orders.flatMap(({ hashes }) => hashes)

describe('priority updates', () => {
  test('an update goes once, just before its first reader, and one that nothing reads stays out', async () => {
    // The readers revert on the parent's state, and have been tried before the update comes.
    const readers = [
      await order(bob, { ...feed.trade(1n, 11n), tip: 20 }),
      await order(cat, { ...feed.trade(1n, 11n), tip: 10 }),
    ]
    await eventually(async () => expect((await readers[1].status()).reason).toMatch(/stale/))
    const unrelated = await order(ann, { gas: 21_000n, tip: 900 })
    const read = await update(oracle, { ...feed.set(1n, 11n), tip: 3 })
    const unread = await update(rival, { ...feed.set(2n, 22n), tip: 999 })
    await eventually(async () => expect((await read.status()).status).toBe('bid'))
    const block = await endSlot(unrelated, unread, ...readers)
    expect(contentOf(block)).toEqual(hashesOf(unrelated, read, ...readers))
    expect((await unread.status()).reason).toBe('nothing in the block reads what it writes')

    const { baseFeePerGas } = await net.node.getBlock()
    const receipts = await Promise.all(block.hashes.map((hash) => net.node.getTransactionReceipt({ hash })))
    const tips = receipts.reduce(
      (sum, { gasUsed, effectiveGasPrice }) => sum + gasUsed * (effectiveGasPrice - baseFeePerGas),
      0n,
    )
    const updateTip = receipts[1].gasUsed * 3_000_000_000n
    expect(block.value - 10n ** 15n).toBeGreaterThan(tips - updateTip / 2n - 400_000n * baseFeePerGas)
  })

  test('a newer update evicts one with its slot or its nonce, and one that fails evicts none', async () => {
    const bySlot = await update(rival, feed.set(3n, 1n))
    const byNonce = await update(oracle, feed.set(4n, 1n))
    const newest = await update(oracle, feed.set(3n, 2n))
    const failing = await update(rival, feed.trade(3n, 77n))
    const reader = await order(ann, feed.price(3n))
    expect(contentOf(await endSlot(bySlot, byNonce, newest, failing, reader))).toEqual(hashesOf(newest, reader))
    expect([await bySlot.status(), await byNonce.status()]).toMatchObject([
      { status: 'evicted' },
      { status: 'evicted' },
    ])
  })

  test('an update brings those whose nonces it needs, and a reader that fails brings none', async () => {
    const second = await update(oracle, { ...feed.set(6n, 1n), ahead: 1 })
    await eventually(async () => expect((await second.status()).reason).toMatch(/nonce/))
    const first = await update(oracle, feed.set(5n, 1n))
    const idle = await update(rival, feed.set(7n, 1n))
    const reader = await order(ann, feed.trade(6n, 1n))
    const failing = await order(bob, feed.trade(7n, 2n))
    expect(contentOf(await endSlot(first, second, idle, reader, failing))).toEqual(hashesOf(first, second, reader))
  })

  test('a transaction that is dropped brings no update, unless it would pass on the old value', async () => {
    const withDropped = async (from, fields) => {
      const raws = [await tx(from), await tx(from, { ...fields, ahead: 1 })]
      const sent = await net.send(from, raws, { droppingTxHashes: [keccak256(raws[1])] })
      return { ...sent, hashes: sent.hashes.slice(0, 1) }
    }
    const idle = await update(oracle, feed.set(20n, 1n))
    const needed = await update(rival, feed.set(21n, 1n))
    const failing = await withDropped(ann, feed.trade(20n, 2n))
    const stale = await withDropped(bob, feed.trade(21n, 0n))
    const content = contentOf(await endSlot(idle, needed, failing, stale))
    expect(content.toSorted()).toEqual(hashesOf(needed, failing, stale).toSorted())
  })

  test("a top sender's goes first unread, but gives way to a promised index", async () => {
    const slot = (await net.openSlot()) + 1
    const { transactionHash } = await net.commit(slot, tx(cat), { index: 0 })
    const rich = await order(ann, { tip: 500 })
    const forced = await update(urgent, { ...feed.set(8n, 1n), tip: 0 })
    expect(contentOf(await endSlot(rich, forced))).toEqual(hashesOf(forced, rich))
    await eventually(async () => expect((await forced.status()).status).toBe('landed'))
    const later = await update(urgent, feed.set(8n, 2n))
    expect(contentOf(await endSlot(later))).toEqual([transactionHash, ...later.hashes])
  })

  test('only a permitted signer may send one', async () => {
    expect((await failureOf(update(ann, feed.set(1n, 1n)))).message).toMatch(
      /not among this builder's priority_senders/,
    )
  })
})

test('the gateway promises nothing that breaks an assertion, and drops a promise that has come to', async () => {
  await endSlot(await order(bob, token('mint', vault.address, 1000n)))
  const slot = (await net.openSlot()) + 1
  expect(await failureOf(net.commit(slot, tx(bob, owned.setOwner(bob.address))))).toMatchObject({
    code: 'ASSERTION_FAILED',
    message: expect.stringContaining(
      `breaks the assertion ${keccak256(assertions[0].code)} of ${owned.address}, in its function ${toFunctionSelector('check()')}: the owner changed`,
    ),
  })
  const receipts = [await net.commit(slot, tx(bob, vault.withdraw(bob.address, 60n))), await net.commit(slot, tx(cat))]
  const drain = await order(dan, vault.withdraw(dan.address, 60n))
  expect(contentOf(await endSlot(drain))).toEqual(drain.hashes)
  await endSlot()
  expect(await Promise.all(receipts.map(net.outcome))).toMatchObject([
    { status: 'broken', reason: 'absent' },
    { status: 'kept' },
  ])
})
