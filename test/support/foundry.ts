// Runs a Foundry test of an assertion, with the few cheat codes that such tests use. The call after `cl.assertion`
// runs as a transaction under our checker, with only the function that the test names.
import { EVMError } from '@ethereumjs/evm'
import { decodeFunctionData, encodeErrorResult, parseAbi, toBytes, toFunctionSelector, toHex } from 'viem'
import { failureOf } from '../../modules/builder/assertions/assertion-evm.js'
import { AssertionChecker } from '../../modules/builder/assertions/checker.js'
import { createLoader } from '../../modules/builder/assertions/loading.js'
import { Executor } from '../../modules/builder/evm/executor.js'
import { blockOf, createFlatEvm, toAddress } from '../../modules/builder/evm/flat-evm.js'
import { revertReason } from '../../modules/builder/evm/revert-reason.js'
import { rulesFor } from '../../modules/builder/evm/rules.js'
import { hashedCode, NO_ACCOUNT, NO_CODE, State } from '../../modules/builder/evm/state.js'
import { addressAt } from './orders.js'

const CHEATS = '0x7109709ecfa91a80626ff3989d68f67f5b1dd12d'
const abi = parseAbi([
  'function assertion(address, bytes, bytes4)',
  'function prank(address)',
  'function startPrank(address)',
  'function stopPrank()',
  'function deal(address, uint256)',
  'function warp(uint256)',
  'function getBlockTimestamp()',
  'function expectRevert(bytes)',
  'function assertEq(uint256, uint256)',
  'function assertEq(uint256, uint256, string)',
])
const ZERO = toHex(0, { size: 32 })
const [executor, load] = await Promise.all([Executor.create(1n, 'osaka'), createLoader(1n, 'osaka')])

const returned = (returnValue = new Uint8Array()) => ({ returnValue, executionGasUsed: 0n })
const reverted = (text) => ({
  ...returned(toBytes(encodeErrorResult({ abi: parseAbi(['error Error(string)']), args: [text] }))),
  exceptionError: new EVMError(EVMError.errorMessages.REVERT),
})

async function runGuarded(state, env, { caller, to, value, data }, [adopter, code, selector]) {
  const assertion = await load(toBytes(code))
  const triggers = assertion.triggers.filter(({ run }) => run === selector)
  const adoptions = [{ adopter: adopter.toLowerCase(), id: assertion.id, triggers }]
  const checker = new AssertionChecker(
    { adoptions, flows: new Map(), persistent: new Map(), gas: 3_000_000n },
    async () => assertion,
  )
  const from = caller.toString()
  const mark = state.mark()
  const sender = await state.account(from)
  state.set(from, { ...sender, code: NO_CODE })
  const message = {
    from,
    to: to.toString(),
    value,
    data,
    nonce: sender.nonce,
    gasLimit: 16_000_000n,
    maxFee: 0n,
    maxTip: 0n,
  }
  const { invalid, error, output, verdicts = [], violation } = await checker.run(executor, state, env, message)
  state.set(from, { ...(await state.account(from)), code: sender.code })
  const miscount = verdicts.length !== 1 && `Expected 1 assertion to be executed, but ${verdicts.length} were executed.`
  const problem = invalid ?? (error && (revertReason(output) ?? error)) ?? violation?.reason ?? miscount
  if (problem) state.revert(mark)
  const verdict = violation ? 'violated' : problem ? 'not-run' : 'passed'
  return { verdict, execResult: problem ? reverted(problem) : returned(output) }
}

/** Gives why the test failed, if it did, and the verdicts that its assertions gave. */
export async function runFoundryTest(bytecode, name) {
  const peek = (key) =>
    key.length > 42 ? 0n : key === CHEATS ? { ...NO_ACCOUNT, code: hashedCode(Uint8Array.of(0)) } : NO_ACCOUNT
  const state = new State({ peek })
  const env = {
    chainId: 1n,
    fork: 'osaka',
    parentHash: ZERO,
    prevRandao: ZERO,
    coinbase: addressAt(0),
    number: 1n,
    timestamp: 1n,
    gasLimit: 2n ** 40n,
    baseFee: 0n,
    blobBaseFee: 1n,
  }
  const block = blockOf(env)
  const next = {}
  const verdicts = []
  const equal = (a, b) => a !== b && `${a} is not ${b}`
  const cheats = {
    assertion: (...args) => void Object.assign(next, { assertion: args }),
    prank: (caller) => void Object.assign(next, { caller }),
    startPrank: (lasting) => void Object.assign(next, { lasting }),
    stopPrank: () => void Object.assign(next, { lasting: undefined }),
    expectRevert: (text) => void Object.assign(next, { revert: String(Buffer.from(toBytes(text))) }),
    warp: (timestamp) => void [env, block.header].map((each) => Object.assign(each, { timestamp })),
    deal: async (address, balance) =>
      state.set(address.toLowerCase(), { ...(await state.account(address.toLowerCase())), balance }),
    assertEq: equal,
  }
  const cheat = async ({ data }) => {
    const { functionName, args = [] } = decodeFunctionData({ abi, data: toHex(data) })
    if (functionName === 'getBlockTimestamp') return returned(toBytes(env.timestamp, { size: 32 }))
    const problem = await cheats[functionName](...args)
    return problem ? reverted(problem) : returned()
  }
  const { evm, manager } = await createFlatEvm(rulesFor(1n, 'osaka'), () => ({
    allowUnlimitedContractSize: true,
    allowUnlimitedInitCodeSize: true,
    customPrecompiles: [{ address: toAddress(CHEATS), function: cheat }],
  }))
  const runCall = evm.runCall.bind(evm)
  evm.runCall = async (options) => {
    const { message } = options
    if (message?.depth !== 1 || message.to?.toString() === CHEATS) return runCall(options)
    const { caller = next.lasting, assertion, revert } = next
    Object.assign(next, { caller: undefined, assertion: undefined, revert: undefined })
    if (caller) message.caller = toAddress(caller)
    if (caller && !message.to) {
      const creator = await state.account(caller.toLowerCase())
      state.set(caller.toLowerCase(), { ...creator, nonce: creator.nonce + 1n })
    }
    const result = await (assertion ? runGuarded(state, env, message, assertion) : runCall(options))
    if (assertion) verdicts.push(result.verdict)
    if (revert === undefined) return result
    const reason = failureOf(result.execResult)
    return {
      execResult: reason === revert ? returned(new Uint8Array(256)) : reverted(`it gave "${reason}", not "${revert}"`),
    }
  }
  manager.begin(state, Infinity)
  const call = (to, data) =>
    evm.runCall({ block, caller: toAddress(addressAt(0xca11)), to, data: toBytes(data), gasLimit: env.gasLimit })
  const { createdAddress } = await call(undefined, bytecode)
  await cheats.deal(createdAddress.toString(), 2n ** 96n)
  for (const step of ['setUp', name]) {
    const failure = failureOf((await call(createdAddress, toFunctionSelector(`${step}()`))).execResult)
    if (failure) return { failure: `${step}: ${failure}`, verdicts }
  }
  return { failure: next.assertion || next.revert ? 'its last call was never made' : undefined, verdicts }
}
