// Filling a block with 1,000 assertions that it does not trigger, against none, and what a triggered one costs.
import assert from 'node:assert'
import { encodeFunctionData, parseAbi, toBytes, toFunctionSelector, toHex } from 'viem'
import { AssertionChecker } from '../../modules/builder/assertions/checker.js'
import { createLoader } from '../../modules/builder/assertions/loading.js'
import { readTransaction } from '../../modules/builder/orders/bundle.js'
import { buildFrom, CHAIN_ID, newPool, openAssembler } from '../support/assembler.js'
import { addressAt, TOKEN } from '../support/orders.js'
import { creation } from '../support/protocols.js'
import { KINDS, makeTransactions } from './builder-orders.js'
import { median, type Row } from './measure.js'

const ROUNDS = { transfers: 100, 'ERC-20 transfers': 30 }
const TRANSACTIONS = 1000
const ASSERTIONS = 1000

const abi = parseAbi(['function registerCallTrigger(bytes4, bytes4)'])
const onCallOf = (selector) =>
  encodeFunctionData({ abi, functionName: 'registerCallTrigger', args: [toFunctionSelector('check()'), selector] })

async function fill(list, assertions) {
  const { pool, intake } = newPool()
  for (const { raw } of list) await intake.addTransaction(readTransaction(raw, 'raw'))
  const began = performance.now()
  const assertionSet = { adoptions: assertions, flows: new Map(), persistent: new Map(), gas: 3_000_000n }
  const checker =
    assertions && new AssertionChecker(assertionSet, async (id) => assertions.find((each) => each.id === id))
  const { block } = await buildFrom(await openAssembler({ storage: () => 10n ** 24n, checker }), pool.ordersFor(1n))
  assert.equal(block.transactions.length, list.length + 1)
  return performance.now() - began
}

async function compare(list, assertions, rounds) {
  const times = []
  for (let round = 0; round <= rounds; round++) {
    // Each goes first in turn, as the second pays for the first's garbage.
    const order = round % 2 ? [assertions, undefined] : [undefined, assertions]
    const pair = [await fill(list, order[0]), await fill(list, order[1])]
    if (round > 0) times.push(round % 2 ? pair : pair.reverse())
  }
  const [ours, none] = [0, 1].map((at) => median(times.map((pair) => pair[at])))
  return { ours, none, ratio: median(times.map(([a, b]) => a / b)) }
}

export async function benchAssertions(): Promise<Row[]> {
  const load = await createLoader(BigInt(CHAIN_ID), 'osaka')
  const idle = []
  for (let at = 0; at < ASSERTIONS; at++) {
    const assertion = await load(toBytes(creation('Probe', 0, [onCallOf(toHex(at, { size: 4 }))], [])))
    idle.push({ ...assertion, adopter: at % 2 ? TOKEN : addressAt(0x10000 + at) })
  }
  const rows: Row[] = []
  for (const [kind, rounds] of Object.entries(ROUNDS)) {
    const { ours, none, ratio } = await compare(makeTransactions(TRANSACTIONS, KINDS[kind]), idle, rounds)
    const name = `Fill a block with 1,000 ${kind}, under 1,000 assertions that it does not trigger`
    rows.push({
      name,
      ours: `${ours.toFixed(0)} ms`,
      baseline: `${none.toFixed(0)} ms, under none`,
      ratio,
      target: '≤ 1.1× the time',
    })
  }
  const code = creation('SameBalance')
  const triggered = [{ ...(await load(toBytes(code))), adopter: TOKEN }]
  const { ours, none, ratio } = await compare(makeTransactions(TRANSACTIONS, KINDS['ERC-20 transfers']), triggered, 5)
  const [each, alone] = [ours - none, none].map((ms) => `${(ms / TRANSACTIONS).toFixed(2)} ms`)
  const name = 'A triggered assertion that reads a balance before and after'
  return [...rows, { name, ours: each, baseline: `${alone}, its ERC-20 transfer`, ratio: ratio - 1, target: 'none' }]
}
