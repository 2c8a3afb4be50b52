import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import type { Moment } from '../../evm/recording.js'
import { type Key, slotKey } from '../../evm/state.js'
import { ASSERTION, type AssertionEvm } from '../assertion-evm.js'
import type { Spec } from '../assertion-set.js'
import type { ExecutedTransaction } from '../executed-transaction.js'
import type { Breach } from '../flows.js'
import type { ForkedState } from '../forked-state.js'
import type { Functions, Handler, Meter } from '../precompile.js'
import type { Firing } from '../triggers.js'

const READ_GAS = 100

/** One run of one of an assertion's functions. */
export type Session = {
  readonly executed: ExecutedTransaction
  readonly firing: Firing
  readonly breach: Breach | undefined
  readonly spec: Spec
  readonly forked: ForkedState
  readonly evm: AssertionEvm
  /** What it has passed to `log`, if that is kept. */
  readonly printed: string[] | undefined
}

export type Metered = Session & { readonly meter: Meter }
export type PhFunctions = Functions<Metered>

export const FORK = '(uint8,uint256)'
export type ForkId = readonly [type: number, call: bigint]

export const word = (value: bigint): Hex => `0x${value.toString(16).padStart(64, '0')}`

export function momentOf({ executed }: Session, [type, call]: ForkId): Moment {
  if (type > 3) throw new RangeError(`there is no fork type ${type}`)
  if (type < 2) return type === 0 ? executed.before : executed.after
  return type === 2 ? executed.call(call).start : executed.call(call).end
}

/** Experimental has all. */
export function onlyIn(wanted: Spec, handle: Handler<Metered>): Handler<Metered> {
  return (session, ...args) => {
    if (session.spec === wanted || session.spec === 'Experimental') return handle(session, ...args)
    throw new RangeError(`it needs the spec ${wanted}, and the assertion has ${session.spec}`)
  }
}

/** A contract that the assertion calls may be the attacker's, and must not steer it. */
export function checkCaller({ meter }: Metered): void {
  if (meter.caller !== ASSERTION) throw new RangeError('only the assertion may call it')
}

export async function slotAt(
  { executed, meter }: Metered,
  address: Hex,
  slot: bigint,
  moment: Moment,
): Promise<bigint> {
  meter.charge(READ_GAS)
  return (await executed.valueAt(slotKey(address, slot), moment)) as bigint
}

export async function readSlot({ forked, meter }: Metered, key: Key): Promise<bigint> {
  meter.charge(READ_GAS)
  return (await forked.get(key)) as bigint
}

/** It keeps a 64th of its gas back, as a call does. */
export async function callAt(
  session: Metered,
  to: Hex,
  data: Hex,
  gas: bigint,
  moment: Moment,
): Promise<[ok: boolean, Hex]> {
  const { forked, evm, meter } = session
  meter.charge(READ_GAS)
  const former = forked.active
  const most = meter.left - meter.left / 64n
  forked.active = moment.mark
  const { execResult } = await evm.staticCall(to, fromHex(data), gas < most ? gas : most)
  forked.active = former
  meter.charge(execResult.executionGasUsed)
  return [!execResult.exceptionError, toHex(execResult.returnValue)]
}
