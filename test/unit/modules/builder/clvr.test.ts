import fc from 'fast-check'
import { encodeAbiParameters, toEventSelector, toHex } from 'viem'
import { expect, test } from 'vitest'
import { rank } from '../../../../examples/ordering/clvr.js'
import { bruteForce, gapOf, RESERVES, swapped } from '../../../support/clvr.js'

const POOL = toHex(0x8001, { size: 20 })
const Swap = [toEventSelector('Swap(address,uint256,uint256,uint256,uint256,address)')]
const Sync = [toEventSelector('Sync(uint112,uint112)')]
const logOf = (topics, values) => ({
  address: POOL,
  topics,
  data: encodeAbiParameters(
    values.map(() => ({ type: 'uint256' })),
    values,
  ),
})
function ranked(trades) {
  const orders = trades.map((trade) => {
    const { out, reserves } = swapped(RESERVES, trade)
    return { hasAllLogs: true, transactions: [{ logs: [logOf(Sync, reserves), logOf(Swap, [...trade, ...out])] }] }
  })
  const { scores } = rank({ orders }, POOL)
  return trades.toSorted((a, b) => Number(scores[trades.indexOf(b)] - scores[trades.indexOf(a)]))
}
const trade = fc
  .tuple(fc.boolean(), fc.noBias(fc.integer({ min: 1, max: 1_000_000 })))
  .map(([isFirst, size]) => (isFirst ? [BigInt(size) * 10n ** 16n, 0n] : [0n, BigInt(size) * 3n * 10n ** 16n]))

test('CLVR gives the order that a search of all orders finds for its rule', () => {
  const property = fc.property(fc.array(trade, { minLength: 2, maxLength: 6 }), (trades) => {
    expect(bruteForce(trades)).toContainEqual(ranked(trades))
  })
  fc.assert(property, { seed: 1, numRuns: 150 })
})

test('CLVR leaves less price variance than the order of arrival, on average', () => {
  const varianceOf = (trades) => {
    let reserves = RESERVES
    const gaps = trades.map((each) => {
      ;({ reserves } = swapped(reserves, each))
      return Math.log(Number(gapOf(reserves)[0]) / Number(gapOf(reserves)[1]))
    })
    return gaps.reduce((sum, gap) => sum + gap ** 2, 0) / gaps.length
  }
  const blocks = fc.sample(fc.array(trade, { minLength: 10, maxLength: 50 }), { seed: 2, numRuns: 200 })
  const mean = (order) => blocks.reduce((sum, trades) => sum + varianceOf(order(trades)), 0) / blocks.length
  expect(mean(ranked)).toBeLessThan(mean((trades) => trades))
})
