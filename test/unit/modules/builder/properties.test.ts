import fc from 'fast-check'
import { keccak256, toHex } from 'viem'
import { expect, onTestFinished, test, vi } from 'vitest'
import { decodeTransaction } from '../../../../ethereum/execution/transactions.js'
import { readBundle } from '../../../../modules/builder/orders/bundle.js'
import { buildFrom, CHAIN_ID, newPool, openAssembler } from '../../../support/assembler.js'
import { accountOf, signed, toolbox } from '../../../support/orders.js'

const RUNS = { seed: 20_261_221, numRuns: 150 }
const senders = [11, 12, 13, 14, 15].map((key) => accountOf(toHex(key, { size: 32 })))
const ACTIONS = [
  {},
  toolbox('take', 1n),
  toolbox('take', 2n),
  toolbox('fail', ''),
  { ...toolbox('bribe'), value: 10n ** 15n },
]
const FAILS = 3

// Few senders, nonces and prizes, so that most orders clash.
const transaction = fc.record({
  sender: fc.nat(senders.length - 1),
  nonce: fc.constantFrom(0, 0, 0, 1, 1, 2),
  action: fc.constantFrom(0, 0, 0, 1, 2, FAILS, 4),
  tip: fc.integer({ min: 1, max: 3 }),
  may: fc.constantFrom('', '', '', 'revert', 'drop'),
})
const request = fc.record({
  parts: fc.array(transaction, { maxLength: 3 }),
  signer: fc.nat(1),
  uuid: fc.option(fc.nat(2), { freq: 2 }),
})
const scenario = fc.record({
  requests: fc.array(request, { minLength: 4, maxLength: 16, size: 'max' }),
  gasLimit: fc.constantFrom(300_000n, 400_000n, 60_000_000n),
  sort: fc.constantFrom('profit', 'profit-per-gas'),
})

const signatures = new Map()
function rawOf({ sender, nonce, action, tip }) {
  const key = [sender, nonce, action, tip].join()
  if (!signatures.has(key))
    signatures.set(key, signed(senders[sender], { chainId: CHAIN_ID, nonce, tip, ...ACTIONS[action] }))
  return signatures.get(key)
}

/** Without transactions it is a cancellation. */
async function submit(intake, { parts, signer, uuid }) {
  const txs = await Promise.all(parts.map(rawOf))
  const that = (may) => txs.filter((_, at) => parts[at].may === may).map((raw) => keccak256(raw))
  const replacementUuid = uuid === null && txs.length > 0 ? null : `00000000-0000-4000-8000-00000000000${uuid ?? 0}`
  const bundle = readBundle({ txs, replacementUuid, revertingTxHashes: that('revert'), droppingTxHashes: that('drop') })
  await intake.addBundle(bundle, senders[signer].address.toLowerCase())
  return { key: replacementUuid ? `${signer}/${replacementUuid}` : Symbol(), hashes: txs.map((raw) => keccak256(raw)) }
}

test('bundles are atomic and in order, no nonce is used twice, and the gas limit holds', async () => {
  const seen = { included: 0, leftOut: 0, full: 0 }
  const property = async ({ requests, ...terms }) => {
    const { pool, intake } = newPool()
    for (const each of requests) await submit(intake, each)
    const { block, trials } = await buildFrom(await openAssembler(terms), pool.ordersFor(1n))
    const { transactions } = block
    expect(transactions.at(-1).gas).toBeLessThanOrEqual(terms.gasLimit)
    const nonces = new Map()
    for (const { raw } of transactions) {
      const { from, nonce } = decodeTransaction(raw).transaction
      expect(nonce).toBe(nonces.get(from) ?? 0n)
      nonces.set(from, nonce + 1n)
    }
    for (const order of pool.ordersFor(1n)) {
      const placed = transactions.filter(({ orderId }) => orderId === order.id)
      seen[placed.length > 0 ? 'included' : 'leftOut']++
      if (placed.length === 0) continue
      const first = transactions.indexOf(placed[0])
      expect(transactions.slice(first, first + placed.length)).toEqual(placed)
      const skippable = ({ hash, mayDrop, mayRevert }) => `(${hash})${mayDrop || mayRevert ? '?' : ''}`
      expect(placed.map(({ hash }) => hash).join('')).toMatch(
        new RegExp(`^${order.transactions.map(skippable).join('')}$`),
      )
      for (const { hash, data, mayRevert } of order.transactions)
        if (toHex(data) === ACTIONS[FAILS].data && !mayRevert)
          expect(placed.map((each) => each.hash)).not.toContain(hash)
    }
    seen.full += trials.filter(([, { reason }]) => /does not fit/.test(reason)).length
  }
  await fc.assert(fc.asyncProperty(scenario, property), RUNS)
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(20)
})

test('a cancelled or replaced bundle is never included, though the engine had it', async () => {
  const property = async ({ requests, ...terms }) => {
    const { pool, intake } = newPool()
    const assembler = await openAssembler(terms)
    const standing = new Map()
    let had = []
    for (const each of requests) {
      const { key, hashes } = await submit(intake, each)
      standing.set(key, hashes)
      const now = pool.ordersFor(1n)
      const gone = had.filter((order) => !now.includes(order)).map(({ id }) => id)
      const { block } = await buildFrom(
        assembler,
        now.filter((order) => !had.includes(order)),
        gone,
      )
      had = now
      const allowed = [...standing.values()].flat()
      for (const { hash } of block.transactions.slice(0, -1)) expect(allowed).toContain(hash)
    }
  }
  await fc.assert(fc.asyncProperty(scenario, property), { ...RUNS, numRuns: 60 })
})

test('the same orders give the same block, in whatever order and however many rounds they came', async () => {
  const property = async ({ requests, ...terms }, generate) => {
    const { pool, intake } = newPool()
    for (const each of requests) await submit(intake, each)
    const orders = pool.ordersFor(1n)
    const shuffled = generate(
      fc.shuffledSubarray,
      orders.map((_, at) => at),
      { minLength: orders.length },
    ).map((at) => orders[at])
    const assembler = await openAssembler(terms)
    await buildFrom(assembler, shuffled.slice(0, 3))
    const { block } = await buildFrom(assembler, shuffled.slice(3))
    expect(block).toEqual((await buildFrom(await openAssembler(terms), orders)).block)
  }
  await fc.assert(fc.asyncProperty(scenario, fc.gen(), property), RUNS)
})

test("the pool's limits hold, and a refused order changes nothing", async () => {
  let refusals = 0
  const property = async ({ requests }) => {
    const { pool, intake } = newPool({ pool_orders: 4, signer_orders: 3 })
    for (const each of requests) {
      const before = pool.ordersFor(1n)
      await submit(intake, each).catch(({ message }) => {
        refusals++
        expect([message, pool.ordersFor(1n)]).toEqual([expect.stringMatching(/limit of/), before])
      })
      const owners = pool.ordersFor(1n).map(({ id }) => pool.get(id).owner)
      expect(owners.length).toBeLessThanOrEqual(4)
      expect(owners.filter((owner) => owner === owners[0]).length).toBeLessThanOrEqual(3)
    }
  }
  await fc.assert(fc.asyncProperty(scenario, property), RUNS)
  expect(refusals).toBeGreaterThan(20)
})

test('an order that runs out of time is dropped, with the rest of its sender, and others go on', async () => {
  // Time passes only while a slot of storage is read, which no order but the first does.
  let time = 0
  const now = vi.spyOn(performance, 'now').mockImplementation(() => time)
  onTestFinished(() => now.mockRestore())
  const storage = () => {
    time += 2
    return 0n
  }
  const assembler = await openAssembler({ order_ms: 1, storage })
  const { pool, intake } = newPool()
  const offer = async (sender, action) => {
    await submit(intake, { parts: [{ sender, nonce: 0, action, tip: 1 }], signer: 0, uuid: null })
    return pool.ordersFor(1n).at(-1)
  }
  const slow = await offer(0, 1)
  expect((await buildFrom(assembler, [slow])).trials).toEqual([
    [slow.id, { reason: expect.stringMatching(/limit of 1 ms/) }],
  ])
  const again = await offer(0, 0)
  const other = await offer(1, 4)
  const { block, trials } = await buildFrom(assembler, [again, other])
  expect(block.transactions.slice(0, -1).map(({ orderId }) => orderId)).toEqual([other.id])
  expect(new Map(trials).get(again.id).reason).toMatch(/has run out of time in this slot/)
})
