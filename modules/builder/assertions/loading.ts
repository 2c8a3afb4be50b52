// From creation bytecode to an assertion: it is created in an empty world, and then asked for its triggers.

import { bytesToBigInt, type ExecutionFork, ZERO_ADDRESS, ZERO_HASH } from 'redoubt/ethereum'
import { CodedError, fromHex, type Hex } from 'redoubt/module'
import type { BlockEnv } from '../evm/executor.js'
import { ADDRESS_LENGTH, type Key } from '../evm/state.js'
import { LIMITS } from '../limits.js'
import { ASSERTION, AssertionEvm, failureOf, ownAccounts, type Precompiles } from './assertion-evm.js'
import { type Assertion, assertionId, SPECS, type Spec, type Trigger } from './assertion-set.js'
import { ForkedState } from './forked-state.js'
import { nameOf, precompileOf, selectorOf } from './precompile.js'

/** They need Phylax's model, or are marked as experiments. docs/assertions.md lists them for users. */
export const LACKING = [
  'watchAnomaly(address,bytes4,uint8)',
  'anomalyContext(address)',
  'outflowRate()',
  'inflowRate()',
]
const OPCODES = { push1: 0x60, push32: 0x7f, shl: 0x1b } as const

type Found = { spec?: Spec; readonly triggers: Trigger[] }

const on =
  (event: Trigger['on']) =>
  ({ found }: { found: Found }, run: Hex, subject?: Hex): unknown =>
    found.triggers.push({ on: event, run, subject })

const onFlow =
  (event: Trigger['on']) =>
  ({ found }: { found: Found }, subject: Hex, bps: bigint, seconds: bigint, run: Hex): void => {
    if (seconds > LIMITS.flowSeconds)
      throw new RangeError(`the window is over the limit of ${LIMITS.flowSeconds} seconds`)
    found.triggers.push({ on: event, run, subject, window: { bps, seconds } })
  }

const triggerRecorder = precompileOf<{ found: Found }>({
  'registerCallTrigger(bytes4)': on('call'),
  'registerCallTrigger(bytes4,bytes4)': on('call'),
  'registerFnCallTrigger(bytes4,bytes4)': on('each-call'),
  'registerStorageChangeTrigger(bytes4)': on('storage'),
  'registerStorageChangeTrigger(bytes4,bytes32)': on('storage'),
  'registerBalanceChangeTrigger(bytes4)': on('balance'),
  'registerTxEndTrigger(bytes4)': on('end'),
  'registerErc20ChangeTrigger(bytes4,address)': on('token'),
  'watchCumulativeOutflow(address,uint256,uint256,bytes4)': onFlow('outflow'),
  'watchCumulativeInflow(address,uint256,uint256,bytes4)': onFlow('inflow'),
})

const specRecorder = precompileOf<{ found: Found }>({
  'registerAssertionSpec(uint8)'({ found }, number: number) {
    const spec = SPECS[number]
    if (found.spec || !spec) throw new RangeError(spec ? 'it may be called once' : `there is no spec ${number}`)
    found.spec = spec
  },
})

/** The words that the code pushes, also where the compiler has shortened one to a number and a shift. */
function constantsIn(code: Uint8Array): Set<bigint> {
  const constants = new Set<bigint>()
  for (let at = 0; at < code.length; at++) {
    const opcode = code[at] as number
    if (opcode < OPCODES.push1 || opcode > OPCODES.push32) continue
    const end = at + 2 + opcode - OPCODES.push1
    const value = bytesToBigInt(code.subarray(at + 1, end))
    constants.add(value)
    if (code[end] === OPCODES.push1 && code[end + 2] === OPCODES.shl) constants.add(value << BigInt(code[end + 1] ?? 0))
    at = end - 1
  }
  return constants
}

function findLacking(code: Uint8Array): string[] {
  const constants = constantsIn(code)
  const isCalled = (selector: bigint): boolean => constants.has(selector) || constants.has(selector << 224n)
  return LACKING.filter((signature) => isCalled(BigInt(selectorOf(signature)))).map(nameOf)
}

/** It throws `ASSERTION_REFUSED`, and takes one call at a time. */
export type Loader = (creationCode: Uint8Array) => Promise<Assertion>

/** Builders of one chain must give the same `fork` whenever they start, so that they have the same assertions. */
export async function createLoader(chainId: bigint, fork: ExecutionFork): Promise<Loader> {
  const env: BlockEnv = {
    chainId,
    fork,
    parentHash: ZERO_HASH,
    prevRandao: ZERO_HASH,
    coinbase: ZERO_ADDRESS,
    number: 0n,
    timestamp: 1n,
    gasLimit: LIMITS.loadingGas,
    baseFee: 0n,
    blobBaseFee: 1n,
  }
  const evm = await AssertionEvm.create(chainId, fork)
  return async (creationCode) => {
    const id = assertionId(creationCode)
    const refuse = (cause: string): never => {
      throw new CodedError('ASSERTION_REFUSED', `The assertion ${id} cannot be loaded: ${cause}.`)
    }
    if (creationCode.length > LIMITS.assertionBytes) refuse(`it is over the limit of ${LIMITS.assertionBytes} bytes`)
    const world = ForkedState.empty(ownAccounts())
    const found: Found = { triggers: [] }
    let gasLimit: bigint = LIMITS.loadingGas
    const step = async (
      what: string,
      to: Hex | undefined,
      data: Uint8Array,
      precompiles: Precompiles,
    ): Promise<void> => {
      const result = await evm
        .run(world, env, { to, data, gasLimit }, precompiles)
        .catch(() => refuse(`${what} breaks the EVM`))
      if (result.exceptionError) refuse(`${what} failed: ${failureOf(result)}`)
      gasLimit -= result.executionGasUsed
    }

    await step('its constructor', undefined, creationCode, { spec: (call) => specRecorder({ found }, call) })
    const { bytes: code } = (await world.account(ASSERTION)).code
    if (code.length === 0) refuse('it leaves no code. Give the creation bytecode')
    const lacking = findLacking(code)
    if (lacking.length > 0) refuse(`it uses ${lacking.join(' and ')}, which Redoubt does not have`)
    const slots = [...world.changes].filter(([key]) => key.startsWith(ASSERTION) && key.length > ADDRESS_LENGTH)
    await step('triggers()', ASSERTION, fromHex(selectorOf('triggers()')), {
      triggers: (call) => triggerRecorder({ found }, call),
    })
    const { spec = 'Legacy', triggers } = found
    if (triggers.length === 0) refuse('triggers() registers none')
    if (triggers.length > LIMITS.triggers) refuse(`it has over the limit of ${LIMITS.triggers} triggers`)
    if (triggers.filter(({ window }) => window).length > LIMITS.flowWatches)
      refuse(`it watches over the limit of ${LIMITS.flowWatches} flows`)
    return { id, spec, code, triggers, storage: new Map(slots as [Key, bigint][]) }
  }
}
