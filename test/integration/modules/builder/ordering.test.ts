import { join } from 'node:path'
import { parseGwei } from 'viem'
import { expect, test } from 'vitest'
import { bruteForce, RESERVES } from '../../../support/clvr.js'
import { bootDevnet } from '../../../support/devnet.js'
import { eventually } from '../../../support/enclaves.js'
import { folderWith, ROOT } from '../../../support/folders.js'
import { toolbox } from '../../../support/orders.js'
import { PROTOCOLS, place } from '../../../support/protocols.js'

const pair = place('Pair', RESERVES)

/** Prague has no proofs, which makes a devnet cheaper. Its blocks end with the payout alone. */
async function start(entry, ordering, fork = 'prague') {
  const builder = { ordering: { module: 'ranker', timeout_ms: 20_000, ...ordering } }
  const net = await bootDevnet({ fork, alloc: PROTOCOLS, builder, modules: () => ({ ranker: entry }) })
  return { ...net, order: (from, fields) => net.send(from, [net.tx(from, fields)]) }
}
const example = (name, config = {}) => ({ source: join(ROOT, `examples/ordering/${name}.ts`), config })
const hashesOf = (orders) => orders.flatMap(({ hashes }) => hashes)

test('CLVR orders the swaps of a real block, and keeps out a bundle that would order its own', async () => {
  const net = await start(example('clvr', { pool: pair.address }), {}, 'osaka')
  const trades = [
    [9n, 0n],
    [0n, 5n],
    [4n, 0n],
    [0n, 20n],
    [1n, 0n],
  ].map((each) => each.map((size) => size * 10n ** 21n))
  const orders = await Promise.all(
    trades.map((each, at) => net.order(net.users[at], { ...pair.swap(...each), tip: 50 - at })),
  )
  const [attacker, payer] = net.users.slice(5)
  const sandwich = await net.send(
    attacker,
    [0, 1].map((ahead) => net.tx(attacker, { ...pair.swap(10n ** 20n, 0n), ahead, tip: 900 })),
  )
  const payment = await net.order(payer, { tip: 999 })
  const hidden = await net.order(payer, { ...pair.swap(10n ** 20n, 0n), ahead: 1 })
  const { hashes } = await net.nextBlock(...orders, sandwich, payment, hidden)
  const [expected] = bruteForce(trades)
  expect(hashes.slice(0, -2)).toEqual(hashesOf([...expected.map((each) => orders[trades.indexOf(each)]), payment]))
  expect((await sandwich.status()).reason).toBe("the builder's ordering module kept it out")
})

test('by priority fee, a bribe buys no place, a bundle stays whole, and a nonce still waits its turn', async () => {
  const net = await start(example('priority-fee'))
  const [ann, bob, cat, dan] = net.users
  const bribe = await net.order(ann, { ...toolbox('bribe'), value: 10n ** 18n, tip: 1 })
  const bundle = await net.send(bob, [net.tx(bob, { tip: 90 }), net.tx(bob, { tip: 5, ahead: 1 })])
  const waiting = await net.order(cat, { tip: 99, ahead: 1 })
  const due = await net.order(cat, { tip: 3 })
  const legacy = await net.order(dan, { gasPrice: parseGwei('20') })
  await eventually(async () => expect((await waiting.status()).status).toBe('bid'))
  const { hashes } = await net.nextBlock(bribe, bundle, waiting, due, legacy)
  expect(hashes.slice(0, -1)).toEqual(hashesOf([legacy, bundle, due, waiting, bribe]))
})

/** It goes wrong in the way that an order's value names, and would tell all that it sees. */
const FICKLE = `export default { name: 'fickle', start() {}, services: { async rank({ orders }) {
  console.log('LEAK')
  const [{ value, ...rest }] = orders.at(-1).transactions
  if (value === 1n) return { scores: [...orders.map(() => 1n), 1n] }
  if (value === 2n) throw Object.assign(new Error('LEAK'), { code: 'LEAK' })
  if (value === 6n) return { scores: orders.map(() => 'LEAK'), LEAK: 'LEAK' }
  if (value === 3n) await new Promise(() => {})
  return { scores: orders.map(() => ('raw' in rest || value === 5n ? null : 0n)) }
} } }`
const fickle = () => ({ source: join(folderWith({ 'fickle.js': FICKLE }), 'fickle.js') })

test('when the module fails the builder stops, and says why in words of its own', async () => {
  const net = await start(fickle(), { timeout_ms: 1500 })
  const [ann] = net.users
  for (const [value, words] of [
    [1n, /one bigint or null for each order/],
    [2n, /ranker failed\.$/],
    [6n, /one bigint or null for each order/],
    [3n, /within timeout_ms/],
  ]) {
    await eventually(() => expect(net.bestBid()).toBeDefined())
    const { hashes } = await net.order(ann, { value })
    await eventually(() =>
      expect(net.logs.findLast(({ data }) => data?.code === 'ORDERING_FAILED')?.msg).toMatch(words),
    )
    expect(net.bestBid().transactions).not.toContain(hashes[0])
    await net.propose()
  }
  await eventually(() => expect(net.bestBid()).toBeDefined())
  const fine = await net.order(ann, { value: 4n })
  expect((await net.nextBlock(fine)).hashes).toContain(fine.hashes[0])
  expect(JSON.stringify(net.logs)).not.toContain('LEAK')
})

test('or falls back on its own sort, if that is the setting', async () => {
  const net = await start({ ...fickle(), logs: true }, { on_failure: 'fall-back' })
  const vetoed = await net.order(net.users[1], { value: 5n })
  await eventually(async () => expect((await vetoed.status()).reason).toMatch(/kept it out/))
  const order = await net.order(net.users[0], { value: 1n })
  expect((await net.nextBlock(order)).hashes.slice(0, -1)).toEqual(order.hashes)
  expect(await net.metrics()).toMatch(/^builder_rankings_total\{result="failed".* [1-9]/m)
  await eventually(() => expect(net.logs.some(({ module, msg }) => module === 'ranker' && msg === 'LEAK')).toBe(true))
})
