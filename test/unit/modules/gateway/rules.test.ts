import { expect, test } from 'vitest'
import { checkSender, stillPossible } from '../../../../modules/gateway/rules.js'

const from = `0x${'11'.repeat(20)}`
const account = { nonce: 0n, balance: 10n, hasCode: false }
const claim = (nonce, slot) => ({ from, nonce, slot, cost: 1n })

test('a nonce whose slot was missed can be promised again only before the slot of the next', () => {
  expect(() => checkSender(claim(0n, 11), account, [claim(1n, 12)])).not.toThrow()
  expect(() => checkSender(claim(0n, 12), account, [claim(1n, 12)])).toThrow(/must run in order/)
})

test('a promise is void once its sender has taken on code, through which another could empty it', () => {
  const left = (state) => stillPossible([claim(0n, 12)], new Map([[from, state]]))
  expect([left(account), left({ ...account, hasCode: true })]).toEqual([[claim(0n, 12)], []])
})
