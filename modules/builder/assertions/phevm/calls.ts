// The transaction, its calls, and what set the assertion off.

import { ZERO_ADDRESS } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { Call, CallKind } from '../../evm/recording.js'
import { type Metered, onlyIn, type PhFunctions } from './session.js'

const SCAN_GAS = 3
const NO_PARENT = 2n ** 256n - 1n
/** By their numbers in a filter, where 0 is any. */
const KINDS = [undefined, 'call', 'static', 'delegate', 'callcode'] as const

const INPUTS = '(address,bytes4) (bytes,uint64,address,address,address,uint256,uint256)[]'
const FLOW = '() (address,uint256,uint256,uint256,uint256,uint256,uint256)'
const MATCH = '(uint256,uint256,address,address,address,bytes4,uint32,uint8,bool,uint256,bytes)'

type Filter = readonly [kind: number, minDepth: number, maxDepth: number, isTopOnly: boolean]

function callsTo(
  { executed, meter }: Metered,
  target: Hex,
  selector: Hex,
  kind: CallKind | undefined,
): [number, Call][] {
  const { calls } = executed.recording
  meter.charge(SCAN_GAS * calls.length)
  return [...calls.entries()].filter(
    ([, call]) => call.target === target && call.selector === selector && call.kind === (kind ?? call.kind),
  )
}

/** Paid for before it is spelt out, as a transaction chooses its size. */
function paid({ meter }: Metered, bytes: Uint8Array): Hex {
  meter.charge(Math.ceil(bytes.length / 32))
  return toHex(bytes)
}

const inputsOf = (kind?: CallKind) => (session: Metered, target: Hex, selector: Hex) =>
  callsTo(session, target, selector, kind).map(([id, { input, gasLimit, codeAddress, caller, value }]) => [
    paid(session, input.subarray(4)),
    gasLimit,
    codeAddress,
    target,
    caller,
    value,
    id,
  ])

const flowContext =
  (direction: string) =>
  ({ firing: { trigger }, breach }: Metered) =>
    trigger.on === direction && breach ? [trigger.subject, ...breach] : [ZERO_ADDRESS, ...Array(6).fill(0n)]

export const callFunctions: PhFunctions = {
  'getAssertionAdopter() address': ({ firing }) => firing.adoption.adopter,
  'getTxObject() (address,address,uint256,uint64,uint64,uint128,bytes)': onlyIn('Reshiram', (session) => {
    const { from, to = ZERO_ADDRESS, value, gasLimit, maxFee, data, ...rest } = session.executed.message
    const chainId = 'chainId' in rest ? (rest.chainId ?? 0n) : session.executed.env.chainId
    return [from, to, value, chainId, gasLimit, maxFee, paid(session, data)]
  }),
  [`getAllCallInputs${INPUTS}`]: inputsOf(),
  [`getCallInputs${INPUTS}`]: inputsOf('call'),
  [`getStaticCallInputs${INPUTS}`]: inputsOf('static'),
  [`getDelegateCallInputs${INPUTS}`]: inputsOf('delegate'),
  [`getCallCodeInputs${INPUTS}`]: inputsOf('callcode'),
  'callinputAt(uint256) bytes': (session, id: bigint) => paid(session, session.executed.call(id).input),
  'callOutputAt(uint256) bytes': (session, id: bigint) => paid(session, session.executed.call(id).output),
  [`matchingCalls(address,bytes4,(uint8,uint32,uint32,bool,bool),uint256) ${MATCH}[]`](
    session: Metered,
    target: Hex,
    selector: Hex,
    [kind, minDepth, maxDepth, isTopOnly]: Filter,
    limit: bigint,
  ) {
    if (kind >= KINDS.length) throw new RangeError(`there is no call type ${kind}`)
    return callsTo(session, target, selector, KINDS[kind])
      .filter(([, { depth }]) => depth >= minDepth && depth <= (maxDepth || Infinity) && (depth === 1 || !isTopOnly))
      .slice(0, Number(limit))
      .map(([id, { parent = NO_PARENT, caller, codeAddress, depth, kind, value, input }]) => [
        id,
        parent,
        caller,
        target,
        codeAddress,
        selector,
        depth,
        KINDS.indexOf(kind),
        true,
        value,
        paid(session, input.subarray(4)),
      ])
  },
  'context() (bytes4,uint256,uint256)'({ firing: { trigger, call } }) {
    if (call === undefined) throw new RangeError('this function was not set off by registerFnCallTrigger')
    return [trigger.subject, call, call]
  },
  [`outflowContext${FLOW}`]: flowContext('outflow'),
  [`inflowContext${FLOW}`]: flowContext('inflow'),
}
