import fc from 'fast-check'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { expect, test, vi } from 'vitest'
import { takerFor } from '../../../../modules/builder/orders/requests.js'
import { RequestLog } from '../../../../modules/builder/sharing/request-log.js'
import { CHAIN_ID, newPool } from '../../../support/assembler.js'
import { bootDevnet } from '../../../support/devnet.js'
import { eventually, failureOf } from '../../../support/enclaves.js'
import { signed } from '../../../support/orders.js'

const UUID = '00000000-0000-4000-8000-000000000001'
const sender = privateKeyToAccount(generatePrivateKey())
const signer = sender.address.toLowerCase()
const RAWS = await Promise.all([0, 1, 2, 3, 4, 5].map((nonce) => signed(sender, { chainId: CHAIN_ID, nonce })))

function newBuilder(limits) {
  const { pool, intake } = newPool(limits)
  const requestLog = new RequestLog(takerFor({ priority_senders: [] }, intake), pool, undefined)
  const standing = () => pool.ordersFor(1n).map(({ transactions }) => Number(transactions[0].nonce))
  return {
    requestLog,
    standing,
    send: (param) => requestLog.accept({ kind: 'bundle', signer, param: { replacementUuid: UUID, ...param } }),
  }
}

const pass = async (from, to, order = (ids) => ids) => {
  for (const id of order(from.requestLog.ids)) await to.requestLog.adopt(from.requestLog.get(id))
}

test('builders with skewed clocks agree on a UUID, in whatever order they hear of its requests', async () => {
  const builder = fc.nat(2)
  const step = fc.record({
    at: builder,
    isCancel: fc.boolean(),
    skew: fc.nat(1000),
    hearsFrom: fc.option(builder, { freq: 2 }),
  })
  const seen = { standing: 0, cancelled: 0 }
  const now = vi.spyOn(Date, 'now')
  const property = async (steps, hasNonces, generate) => {
    const builders = [newBuilder(), newBuilder(), newBuilder()]
    for (const [index, { at, isCancel, skew, hearsFrom }] of steps.entries()) {
      if (hearsFrom !== null) await pass(builders[hearsFrom], builders[at])
      now.mockReturnValue(1.8e12 + skew)
      await builders[at].send({ txs: isCancel ? [] : [RAWS[index]], ...(hasNonces && { replacementNonce: index }) })
    }
    const shuffle = (ids) =>
      generate(
        fc.shuffledSubarray,
        ids.map((_, at) => at),
        { minLength: ids.length },
      ).map((at) => ids[at])
    for (const to of builders) for (const from of shuffle(builders)) await pass(from, to, shuffle)
    const [first, ...others] = builders.map(({ standing }) => standing())
    expect(others).toEqual([first, first])
    if (steps.at(-1).isCancel) expect(first).toEqual([])
    else if (hasNonces) expect(first).toEqual([steps.length - 1])
    else expect(first.length).toBeLessThanOrEqual(1)
    seen[first.length > 0 ? 'standing' : 'cancelled']++
  }
  const steps = fc.array(step, { minLength: 2, maxLength: RAWS.length })
  await fc
    .assert(fc.asyncProperty(steps, fc.boolean(), fc.gen(), property), { numRuns: 500 })
    .finally(() => now.mockRestore())
  expect(Math.min(seen.standing, seen.cancelled)).toBeGreaterThan(100)
})

test('a sender may give every builder the same request, and use a UUID again after its cancellation', async () => {
  const one = newBuilder()
  const other = newBuilder()
  await one.send({ txs: [RAWS[0]], replacementNonce: 1 })
  await pass(one, other)
  await other.send({ txs: [RAWS[0]], replacementNonce: 1 })
  expect((await failureOf(other.send({ txs: [RAWS[1]], replacementNonce: 1 }))).message).toMatch(/must be above 1/)
  await other.send({ txs: [] })
  await pass(other, one)
  await one.send({ txs: [RAWS[2]] })
  await pass(one, other)
  expect([one.standing(), other.standing()]).toEqual([[2], [2]])
})

test('a bundle that one peer had no room for still comes from another, also when it is sent again', async () => {
  const first = newBuilder()
  const full = newBuilder({ signer_orders: 0 })
  const late = newBuilder()
  const later = newBuilder()
  await first.send({ txs: [RAWS[0]] })
  await pass(first, full)
  await pass(full, late)
  await pass(first, late)
  expect([full.standing(), late.standing()]).toEqual([[], [0]])

  const stale = late.requestLog.ids.map((id) => late.requestLog.get(id))
  await first.send({ txs: [] })
  await first.send({ txs: [RAWS[0]] })
  const between = newBuilder()
  await pass(first, between)
  for (const each of stale) await between.requestLog.adopt(each)
  await pass(between, later)
  expect(later.standing()).toEqual([0])
})

test('under store_orders, orders and cancellations outlast a kill', async () => {
  const net = await bootDevnet({ builder: { store_orders: true } })
  const [ann, bob, cat] = net.users
  const kept = [await net.send(ann, [net.tx(ann, { tip: 9 })]), await net.sendRaw(bob, net.tx(bob))]
  const terms = { replacementUuid: UUID, replacementNonce: 1 }
  await net.send(cat, [net.tx(cat)], terms)
  await net.call(cat, 'eth_cancelBundle', { ...terms, replacementNonce: 2 })
  const starts = () => net.logs.filter(({ module, msg }) => module === 'builder' && msg === 'Started')
  process.kill(starts()[0].pid, 'SIGKILL')
  await eventually(async () => expect([starts().length, (await kept[1].status()).status]).toEqual([2, 'bid']))
  expect((await failureOf(net.send(cat, [net.tx(cat)], terms))).message).toMatch(/must be above 2/)
  expect((await net.nextBlock(...kept)).hashes.slice(0, -2)).toEqual(kept.flatMap(({ hashes }) => hashes))
})
