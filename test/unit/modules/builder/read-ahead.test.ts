import { expect, test } from 'vitest'
import { withReadAhead } from '../../../../modules/builder/engine/read-ahead.js'
import { ParentState } from '../../../../modules/builder/evm/parent-state.js'
import { State, slotKey } from '../../../../modules/builder/evm/state.js'

const CONTRACT = `0x${'11'.repeat(20)}`

/** Reads these slots one after another, and gives the size of each request to the node. */
async function requestsFor(slots) {
  const sizes = []
  const node = new ParentState(async (keys) => {
    sizes.push(keys.length)
    return keys.map((key) => BigInt(`0x${key.slice(CONTRACT.length)}`) + 1n)
  })
  const state = new State(withReadAhead(node))
  for (const slot of slots) expect(await state.get(slotKey(CONTRACT, slot))).toBe(slot + 1n)
  return sizes
}

const from = (first, length, step = 1n) => Array.from({ length }, (_, at) => first + BigInt(at) * step)

test('a long value is read in a few batches, and scattered slots or plain variables one by one', async () => {
  expect(await requestsFor(from(2n ** 200n, 160))).toEqual([1, 1, 32, 32, 32, 32, 32])
  expect(await requestsFor(from(2n ** 200n, 4, 2n))).toEqual([1, 1, 1, 1])
  expect(await requestsFor(from(0n, 4))).toEqual([1, 1, 1, 1])
})
