import { Readable } from 'node:stream'
import fc from 'fast-check'
import { toHex } from 'viem'
import { expect, test } from 'vitest'
import { takerFor } from '../../../../modules/builder/orders/requests.js'
import { frameOf, messagesFrom } from '../../../../modules/builder/sharing/messages.js'
import { RequestLog } from '../../../../modules/builder/sharing/request-log.js'
import { CHAIN_ID, newPool } from '../../../support/assembler.js'
import { accountOf, signed } from '../../../support/orders.js'

const UUID = '00000000-0000-4000-8000-000000000001'
const sender = accountOf(toHex(7, { size: 32 }))
const signer = sender.address.toLowerCase()
const RAWS = await Promise.all([0, 1, 2, 3, 4, 5].map((nonce) => signed(sender, { chainId: CHAIN_ID, nonce })))

function newBuilder(limits, clock = Date) {
  const { pool, intake } = newPool(limits, clock)
  const requestLog = new RequestLog(takerFor({ priority_senders: [] }, intake), pool, clock, undefined)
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
  const property = async (steps, hasNonces, generate) => {
    let time = 0
    const builders = [0, 1, 2].map(() => newBuilder({}, { now: () => time }))
    for (const [index, { at, isCancel, skew, hearsFrom }] of steps.entries()) {
      if (hearsFrom !== null) await pass(builders[hearsFrom], builders[at])
      time = 1.8e12 + skew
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
  await fc.assert(fc.asyncProperty(steps, fc.boolean(), fc.gen(), property), { seed: 20_261_225, numRuns: 500 })
  expect(Math.min(seen.standing, seen.cancelled)).toBeGreaterThan(100)
})

test('a sender may give every builder the same request, and use a UUID again after its cancellation', async () => {
  const one = newBuilder()
  const other = newBuilder()
  await one.send({ txs: [RAWS[0]], replacementNonce: 1 })
  await pass(one, other)
  await other.send({ txs: [RAWS[0]], replacementNonce: 1 })
  await expect(other.send({ txs: [RAWS[1]], replacementNonce: 1 })).rejects.toThrow(/must be above 1/)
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

test("a peer's messages come whole however the stream is cut, and one over the limit ends the link", async () => {
  const { requestLog, send } = newBuilder()
  await send({ txs: [RAWS[0]] })
  const frames = [frameOf({ offer: requestLog.ids }), frameOf({ request: requestLog.get(requestLog.ids[0]) })]
  const read = (chunks) => Readable.from(messagesFrom(Readable.from(chunks))).toArray()
  const whole = await read([Buffer.concat(frames)])
  expect(await read([...Buffer.concat(frames)].map((byte) => Buffer.of(byte)))).toEqual(whole)
  expect([whole[0].offer, whole[1].request.txs.map((raw) => toHex(raw))]).toEqual([requestLog.ids, [RAWS[0]]])
  await expect(read([Buffer.of(0, 0x80, 0, 1)])).rejects.toThrow('it sent over the limit of 8388608 bytes')
})
