import { backtestAssertion, checkAssertion } from 'redoubt/assertions'
import {
  decodeErrorResult,
  decodeFunctionResult,
  encodeFunctionData,
  maxUint256,
  parseAbi,
  toFunctionSelector,
  toHex,
} from 'viem'
import { expect, test } from 'vitest'
import { CHAIN_ID, shareNode } from '../../../support/dev-node.js'
import { accountOf, addressAt, signed, TOKEN, token } from '../../../support/orders.js'
import { contracts, creation, PROTOCOLS, place, steps } from '../../../support/protocols.js'

const [owned, vault, feed, batch] = ['Owned', 'Vault', 'Feed', 'Batch'].map((name) => place(name))
const ann = accountOf(toHex(7, { size: 32 }))
const setUp = [
  feed.set(1n, 100n),
  token('mint', vault.address, 1000n),
  token('mint', ann.address, 1000n),
  ...[owned, vault].map(({ address }) => ({ to: address, value: 1000n })),
]
const tx = (fields, nonce = setUp.length) => signed(ann, { chainId: CHAIN_ID, nonce, ...fields })
const rpcUrl = await shareNode(
  { ...PROTOCOLS, [ann.address]: { balance: toHex(10n ** 22n) } },
  await Promise.all(setUp.map(tx)),
)

const PHEVM = '0x4461812e00718ff8d80929e3bf595aeaaa7b881e'
const CHECK = toFunctionSelector('check()')
const [SET, PRICE] = ['set(uint256,uint256)', 'price(uint256)'].map(toFunctionSelector)
const PRE = [0, 0n]
const POST = [1, 0n]
const FORK = '(uint8,uint256)'
const word = (value) => toHex(value, { size: 32 })
const inLowerCase = (value) => (Array.isArray(value) ? value.map(inLowerCase) : (value?.toLowerCase?.() ?? value))

/** `name(types) returned` and its arguments, at PhEvm unless another address follows an @. */
function encode([text, ...args]) {
  const [declaration, to = PHEVM] = text.split('@')
  const [signature, returned] = declaration.split(' ')
  const abi = parseAbi([`function ${signature}${returned ? ` returns (${returned})` : ''}`])
  return { abi, to, data: encodeFunctionData({ abi, args }) }
}

/** For each run of the assertion, what its calls gave. */
async function probe(adopter, fields, calls, { spec = 2, triggers = [['registerTxEndTrigger(bytes4)', CHECK]] } = {}) {
  const encoded = calls.map(encode)
  const code = creation(
    'Probe',
    spec,
    triggers.map((each) => encode(each).data),
    steps(...encoded),
  )
  const options = { rpcUrl, adopter: adopter.address, code, gas: 30_000_000 }
  const { runs, violation } = await checkAssertion({ ...options, transaction: await tx(fields) })
  if (violation) throw new Error(violation.reason)
  const decode = (line, at) => {
    const result = { abi: encoded[at].abi, data: `0x${line.slice(1)}` }
    return line[0] === '+' ? inLowerCase(decodeFunctionResult(result)) : decodeErrorResult(result).args[0]
  }
  return runs.map(({ printed }) => printed.map(decode))
}

/** Takes pairs of a call and what it must give. */
async function expectAnswers(adopter, fields, pairs, options) {
  const runs = await probe(
    adopter,
    fields,
    pairs.map(([call]) => call),
    options,
  )
  expect(runs).toEqual([pairs.map(([, answer]) => answer)])
}

/** Its calls are 0 itself, 1 a set to 150, 2 a static read, 3 a delegated set, and 4 a set back to 100. */
const THERE_AND_BACK = batch.run(
  steps(
    feed.set(1n, 150n),
    batch.undone(feed.address, feed.set(1n, 999n).data),
    { kind: 1, ...feed.price(1n) },
    { kind: 2, ...feed.set(2n, 5n) },
    feed.set(1n, 100n),
  ),
)
const SLOT = '0xada5013122d395ba3c54772283fb069b10426056ef8ca54750cb9bb552a59e7d'
const price = [`price(uint256) uint256@${feed.address}`, 1n]

test('the state is read at any moment, by a switch or in place, and reverted calls are gone', async () => {
  const loadAt = (fork) => [`loadStateAt(bytes32,${FORK}) bytes32`, SLOT, fork]
  await expectAnswers(feed, THERE_AND_BACK, [
    [['forkPostCall(uint256)', 1n], undefined],
    [price, 150n],
    [['load(address,bytes32) bytes32', feed.address, SLOT], word(150n)],
    [
      [`staticcallAt(address,bytes,uint64,${FORK}) (bool,bytes)`, feed.address, feed.price(1n).data, 50_000n, PRE],
      [true, word(100n)],
    ],
    [
      [`staticcallAt(address,bytes,uint64,${FORK}) (bool,bytes)`, feed.address, feed.set(1n, 1n).data, 50_000n, PRE],
      [false, '0x'],
    ],
    [price, 150n],
    [['forkPreCall(uint256)', 1n], undefined],
    [price, 100n],
    [loadAt([2, 4n]), word(150n)],
    [loadAt([3, 4n]), word(100n)],
    [loadAt([3, 5n]), 'loadStateAt: there is no call 5'],
    [['getStateChanges(address,bytes32) bytes32[]', feed.address, SLOT], [100n, 150n, 100n].map(word)],
    [['getStateChanges(address,bytes32) bytes32[]', feed.address, word(9n)], []],
    [['forbidChangeForSlot(bytes32) bool', SLOT], false],
    [['forbidChangeForSlots(bytes32[]) bool', [word(8n), word(9n)]], true],
    [['changedMappingKeys(address,bytes32) bytes[]', feed.address, word(0n)], [word(1n)]],
    [
      ['mappingValueDiff(address,bytes32,bytes,uint256) bytes32,bytes32,bool', batch.address, word(0n), word(2n), 0n],
      [word(0n), word(5n), true],
    ],
    [['oracleSanity(address,bytes,uint256) bool', feed.address, feed.price(1n).data, 4999n], false],
    [['oracleSanity(address,bytes,uint256) bool', feed.address, feed.price(1n).data, 5000n], true],
    [
      [`oracleSanityAt(address,bytes,uint256,${FORK},${FORK}) bool`, feed.address, feed.price(1n).data, 0n, PRE, POST],
      true,
    ],
  ])
})

test('calls and logs are listed by kind, depth and moment', async () => {
  const inputs = (name, target, selector) => [
    `${name}(address,bytes4) (bytes,uint64,address,address,address,uint256,uint256)[]`,
    target,
    selector,
  ]
  const input = ({ data }, target, caller, id) => [
    `0x${data.slice(10)}`,
    expect.any(BigInt),
    feed.address,
    target,
    caller,
    0n,
    id,
  ]
  const matching = (target, selector, filter, limit) => [
    'matchingCalls(address,bytes4,(uint8,uint32,uint32,bool,bool),uint256) (uint256,uint256,address,address,address,bytes4,uint32,uint8,bool,uint256,bytes)[]',
    target,
    selector,
    filter,
    limit,
  ]
  const log = (number, to, emitter = feed.address) => [[expect.any(String)], word(number) + word(to).slice(2), emitter]
  const LOGS = '(bytes32[],bytes,address)[]'
  const from = ann.address.toLowerCase()
  await expectAnswers(feed, THERE_AND_BACK, [
    [['getAssertionAdopter() address'], feed.address],
    [
      inputs('getCallInputs', feed.address, SET),
      [
        input(feed.set(1n, 150n), feed.address, batch.address, 1n),
        input(feed.set(1n, 100n), feed.address, batch.address, 4n),
      ],
    ],
    [inputs('getCallInputs', feed.address, PRICE), []],
    [inputs('getStaticCallInputs', feed.address, PRICE), [input(feed.price(1n), feed.address, batch.address, 2n)]],
    [inputs('getDelegateCallInputs', batch.address, SET), [input(feed.set(2n, 5n), batch.address, from, 3n)]],
    [inputs('getAllCallInputs', batch.address, SET), [input(feed.set(2n, 5n), batch.address, from, 3n)]],
    [inputs('getCallCodeInputs', batch.address, SET), []],
    [['callinputAt(uint256) bytes', 4n], feed.set(1n, 100n).data],
    [['callOutputAt(uint256) bytes', 4n], word(150n)],
    [
      matching(feed.address, SET, [1, 0, 0, false, true], 1n),
      [[1n, 0n, batch.address, feed.address, feed.address, SET, 2, 1, true, 0n, expect.any(String)]],
    ],
    [matching(feed.address, SET, [0, 0, 9, true, true], 9n), []],
    [matching(feed.address, SET, [0, 0, 1, false, true], 9n), []],
    [[`getLogs() ${LOGS}`], [log(1n, 150n), log(2n, 5n, batch.address), log(1n, 100n)]],
    [[`getLogsQuery((address,bytes32),${FORK}) ${LOGS}`, [feed.address, word(0n)], [2, 4n]], [log(1n, 150n)]],
    [[`getLogsQuery((address,bytes32),${FORK}) ${LOGS}`, [addressAt(0), word(1n)], POST], []],
    [[`getLogsForCall((address,bytes32),uint256) ${LOGS}`, [addressAt(0), word(0n)], 4n], [log(1n, 100n)]],
    [
      ['getTxObject() (address,address,uint256,uint64,uint64,uint128,bytes)'],
      [from, batch.address, 0n, 1337n, 1_000_000n, 2_000_000_000_000n, THERE_AND_BACK.data],
    ],
  ])
})

test('ERC-20 transfers are decoded and summed, and a flow says how it stands', async () => {
  const [one, two] = [1, 2].map(addressAt)
  const TRANSFERS = `${FORK}) (address,address,address,uint256)[]`
  const sent = (to, value) => [TOKEN, vault.address, to, value]
  const flow = (name) => [`${name}() (address,uint256,uint256,uint256,uint256,uint256,uint256)`]
  const fields = batch.run(steps(vault.withdraw(one, 100n), vault.withdraw(two, 20n), vault.withdraw(one, 3n)))
  await expectAnswers(
    vault,
    fields,
    [
      [[`getErc20Transfers(address,${TRANSFERS}`, TOKEN, [3, 1n]], [sent(one, 100n)]],
      [
        [`getErc20TransfersForTokens(address[],${TRANSFERS}`, [one, TOKEN], POST],
        [sent(one, 100n), sent(two, 20n), sent(one, 3n)],
      ],
      [[`changedErc20BalanceDeltas(address,${TRANSFERS}`, TOKEN, PRE], []],
      [
        [`reduceErc20BalanceDeltas(address,${TRANSFERS}`, TOKEN, POST],
        [sent(one, 103n), sent(two, 20n)],
      ],
      [[`conserveBalance(${FORK},${FORK},address,address) bool`, PRE, POST, TOKEN, vault.address], false],
      [[`conserveBalance(${FORK},${FORK},address,address) bool`, PRE, POST, TOKEN, ann.address], true],
      [flow('outflowContext'), [TOKEN, 123n, 123n, 1230n, 1000n, expect.any(BigInt), expect.any(BigInt)]],
      [flow('inflowContext'), [addressAt(0), ...Array(6).fill(0n)]],
    ],
    { triggers: [['watchCumulativeOutflow(address,uint256,uint256,bytes4)', TOKEN, 1000n, 60n, CHECK]] },
  )
})

test('arithmetic does not overflow on the way, and persistent storage tells zero from nothing', async () => {
  const three = '(uint256,uint256,uint256) uint256'
  const ratio = (...args) => ['ratioGe(uint256,uint256,uint256,uint256,uint256) bool', ...args]
  await expectAnswers(vault, { to: vault.address, value: 10n }, [
    [[`mulDivDown${three}`, maxUint256, 6n, 7n], (maxUint256 * 6n) / 7n],
    [[`mulDivUp${three}`, 10n, 10n, 3n], 34n],
    [[`mulDivUp${three}`, 1n, 1n, 0n], 'mulDivUp: Division by zero'],
    [[`mulDivDown${three}`, maxUint256, 2n, 1n], 'mulDivDown: a value does not fit its type'],
    [['normalizeDecimals(uint256,uint8,uint8) uint256', 1_999_999n, 6, 0], 1n],
    [ratio(99n, 100n, 1n, 1n, 100n), true],
    [ratio(99n, 100n, 1n, 1n, 99n), false],
    [['assetsMatchSharePrice(address,uint256) bool', vault.address, 99n], false],
    [[`assetsMatchSharePriceAt(address,uint256,${FORK},${FORK}) bool`, vault.address, 100n, PRE, POST], true],
    [['exists(bytes32) bool', word(1n)], false],
    [['store(bytes32,bytes32)', word(1n), word(0n)], undefined],
    [['exists(bytes32) bool', word(1n)], true],
    [['load(bytes32) bytes32', word(1n)], word(0n)],
    [['values_left() uint256'], 255n],
  ])
})

test('each spec has its own functions, and a contract that the assertion calls cannot switch its fork', async () => {
  const loadAt = [`loadStateAt(bytes32,${FORK}) bytes32`, SLOT, PRE]
  const fields = feed.set(1n, 7n)
  await expectAnswers(
    feed,
    fields,
    [[loadAt, 'loadStateAt: it needs the spec Reshiram, and the assertion has Legacy']],
    { spec: 0 },
  )
  await expectAnswers(
    feed,
    fields,
    [[['forkPreTx()'], 'forkPreTx: it needs the spec Legacy, and the assertion has Reshiram']],
    { spec: 1 },
  )
  await expectAnswers(feed, fields, [
    [[`run((uint8,address,bytes)[])@${batch.address}`, [[0, PHEVM, toFunctionSelector('forkPreTx()')]]], undefined],
    [[`run((uint8,address,bytes)[])@${batch.address}`, [[2, PHEVM, toFunctionSelector('forkPreTx()')]]], undefined],
    [price, 7n],
    [['context() bytes4'], 'context: this function was not set off by registerFnCallTrigger'],
  ])
})

const FLOW = '(address,uint256,uint256,bytes4)'
test.each([
  [
    ['registerCallTrigger(bytes4)', CHECK],
    feed,
    THERE_AND_BACK,
    1,
    batch.run(steps(batch.undone(feed.address, feed.set(1n, 1n).data))),
  ],
  [['registerCallTrigger(bytes4,bytes4)', CHECK, '0x00000000'], owned, { to: owned.address }, 1, owned.setNote(1n)],
  [['registerCallTrigger(bytes4)', CHECK], { address: addressAt(0xabc) }, { to: addressAt(0xabc) }, 1, {}],
  [['registerFnCallTrigger(bytes4,bytes4)', CHECK, SET], feed, THERE_AND_BACK, 2, feed.price(1n)],
  [['registerStorageChangeTrigger(bytes4)', CHECK], feed, THERE_AND_BACK, 1, feed.set(1n, 100n)],
  [['registerStorageChangeTrigger(bytes4,bytes32)', CHECK, SLOT], feed, feed.set(1n, 1n), 1, feed.set(2n, 1n)],
  [['registerBalanceChangeTrigger(bytes4)', CHECK], owned, owned.pay(ann.address, 1n), 1, owned.pay(ann.address, 0n)],
  [['registerTxEndTrigger(bytes4)', CHECK], feed, feed.price(1n), 1, feed.trade(1n, 0n)],
  [
    ['registerErc20ChangeTrigger(bytes4,address)', CHECK, TOKEN],
    vault,
    token('transfer', vault.address, 1n),
    1,
    token('transfer', feed.address, 1n),
  ],
  [
    [`watchCumulativeInflow${FLOW}`, TOKEN, 1000n, 60n, CHECK],
    vault,
    token('transfer', vault.address, 101n),
    1,
    token('transfer', vault.address, 100n),
  ],
])('trigger %# fires for what it names, and not for its twin', async (trigger, adopter, fields, times, twin) => {
  const runs = (each) => probe(adopter, each, [], { triggers: [trigger, trigger] })
  expect([(await runs(fields)).length, (await runs(twin)).length]).toEqual([times, 0])
})

test('what cannot be judged does not pass', async () => {
  const flooding = { ...batch.flood(addressAt(0xabc), 100n), gas: 2_000_000n }
  await expect(probe(batch, flooding, [])).rejects.toThrow(/calls pass over the limit of 33554432 bytes/)
  const triggers = [[`watchCumulativeInflow${FLOW}`, TOKEN, 1n, 10n ** 9n, CHECK]]
  await expect(probe(vault, {}, [], { triggers })).rejects.toThrow(
    /watchCumulativeInflow: the window is over the limit/,
  )
})

test.each([
  ['Anomalous', creation('Anomalous'), /uses anomalyContext/],
  ['without triggers', creation('Probe', 0, [], []), /registers none/],
  ['with an unknown spec', creation('Probe', 3, [], []), /no spec 3/],
  ['without its arguments', contracts.NoDrain.bytecode, /constructor failed/],
  ['that is not creation code', contracts.SameOwner.deployedBytecode, /constructor failed/],
])('an assertion %s is refused when it is loaded', async (_, code, message) => {
  const blocks = backtestAssertion({ rpcUrl, adopter: owned.address, code, from: 1, to: 1 })
  await expect(blocks.next()).rejects.toMatchObject({
    code: 'ASSERTION_REFUSED',
    message: expect.stringMatching(message),
  })
})
