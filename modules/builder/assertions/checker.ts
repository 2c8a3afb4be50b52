// Runs a transaction, and then the assertions that it sets off.

import type { TransactionMessage } from 'redoubt/ethereum'
import { bytesToBigInt } from 'redoubt/ethereum'
import { codeOf, fromHex, type Hex } from 'redoubt/module'
import type { Violation } from '../contract.js'
import type { BlockEnv, ExecutionResult, Executor, Outcome } from '../evm/executor.js'
import { RECORDED_BYTES, Recording } from '../evm/recording.js'
import { hashedCode, type Key, type Parent, type State, type Value } from '../evm/state.js'
import { LIMITS } from '../limits.js'
import { isNodeFailure } from '../node-failures.js'
import { ASSERTION, AssertionEvm, failureOf, ownAccounts } from './assertion-evm.js'
import { type Assertion, type AssertionSet, type Flow, flowKey, isPersistent, isVirtualKey } from './assertion-set.js'
import { ExecutedTransaction, transfersIn } from './executed-transaction.js'
import { type Breach, findBreach, flowOf } from './flows.js'
import { ForkedState } from './forked-state.js'
import { balanceQuery } from './phevm/arithmetic.js'
import { phevm } from './phevm/index.js'
import type { Session } from './phevm/session.js'
import { type Firing, Triggers } from './triggers.js'

/** One function that ran. With a `reason`, it failed. */
export type Verdict = Omit<Violation, 'reason'> & {
  readonly reason: string | undefined
  readonly gasUsed: bigint
  readonly printed: readonly string[]
}

/** The verdicts end at the first that failed. The transaction's writes stand even then, and are the caller's to revert. */
export type CheckedOutcome = Outcome & {
  readonly verdicts?: readonly Verdict[]
  readonly violation?: Violation | undefined
}

type Ready = Pick<Assertion, 'spec'> & { readonly own: ReadonlyMap<Key, Value> }
type CheckContext = {
  readonly executed: ExecutedTransaction
  readonly evm: AssertionEvm
  readonly deadline: number | undefined
}

/** One beside each executor, since those run side by side. */
const assertionEvms = new WeakMap<Executor, Promise<AssertionEvm>>()

export class AssertionChecker {
  readonly #assertionSet: AssertionSet
  readonly #triggers: Triggers
  readonly #read: (id: Hex) => Promise<Assertion>
  readonly #ready = new Map<Hex, Ready>()
  readonly #keepsPrinted: boolean

  /** A builder holds each verdict for a slot, and so does not keep what was printed. */
  constructor(assertionSet: AssertionSet, read: (id: Hex) => Promise<Assertion>, { keepsPrinted = false } = {}) {
    this.#keepsPrinted = keepsPrinted
    this.#assertionSet = assertionSet
    this.#triggers = new Triggers(assertionSet.adoptions)
    this.#read = read
  }

  /** A state that is passed to `run` must be made on this, which adds the assertions' persistent storage. */
  withVirtualKeys(parent: Parent): Parent {
    return {
      peek: (key) => (isVirtualKey(key) ? (this.#assertionSet.persistent.get(key) ?? 0n) : parent.peek(key)),
      load: (key) => parent.load(key),
    }
  }

  async run(
    executor: Executor,
    state: State,
    env: BlockEnv,
    message: TransactionMessage,
    deadline?: number,
  ): Promise<CheckedOutcome> {
    const recording = new Recording(state)
    const outcome = await executor.run(state, env, message, deadline, recording)
    if ('invalid' in outcome || outcome.error || !this.#triggers.mayFire(state, recording, outcome.logs)) return outcome
    const executed = new ExecutedTransaction(state, env, message, outcome, recording)
    const firings = this.#triggers.firedBy(executed)
    if (firings.length === 0) return outcome
    const evm = assertionEvms.get(executor) ?? AssertionEvm.create(env.chainId, env.fork)
    assertionEvms.set(executor, evm)
    return this.#runAssertions({ executed, evm: await evm, deadline }, outcome, firings)
  }

  async #runAssertions(
    context: CheckContext,
    result: ExecutionResult,
    firings: readonly Firing[],
  ): Promise<CheckedOutcome> {
    const flows = await this.#noteFlows(context.executed, firings)
    const verdicts: Verdict[] = []
    let gasLeft: bigint = LIMITS.assertionsGas
    for (const firing of firings) {
      const { id, adopter, refusal } = firing.adoption
      const named = { id, adopter, function: refusal ? undefined : firing.trigger.run }
      const ran = await this.#runOne(context, firing, flows, gasLeft).catch((error: unknown) => {
        if (isNodeFailure(error) || codeOf(error) === 'TOO_SLOW') throw error
        return { reason: 'it could not be run', gasUsed: 0n, printed: [] }
      })
      gasLeft -= ran.gasUsed
      if (!('printed' in ran)) continue
      verdicts.push({ ...named, ...ran })
      if (ran.reason !== undefined) return { ...result, verdicts, violation: { ...named, reason: ran.reason } }
    }
    return { ...result, verdicts }
  }

  /** For a flow that is under its threshold, only the gas of finding that out. */
  async #runOne(
    context: CheckContext,
    firing: Firing,
    flows: ReadonlyMap<Key, readonly Flow[]>,
    gasLeft: bigint,
  ): Promise<Pick<Verdict, 'reason' | 'gasUsed' | 'printed'> | Pick<Verdict, 'gasUsed'>> {
    const { executed, evm, deadline } = context
    const { adoption, trigger } = firing
    const notRun = (reason: string) => ({ reason, gasUsed: 0n, printed: [] })
    if (adoption.refusal) return notRun(adoption.refusal)
    if (!executed.recording.isWhole)
      return notRun(`the transaction's calls pass over the limit of ${RECORDED_BYTES} bytes`)
    if (gasLeft <= 0n) return notRun(`the transaction's assertions have used the limit of ${LIMITS.assertionsGas} gas`)
    const { own, spec } = await this.#prepare(adoption.id)
    const forked = new ForkedState(own, (key, mark) => executed.valueAt(key, { mark }), executed.after.mark)
    const { gas: gasLimit } = this.#assertionSet
    let breach: Breach | undefined
    if (trigger.window && trigger.subject) {
      const query = { to: trigger.subject, data: fromHex(balanceQuery(adoption.adopter)), gasLimit }
      const mark = forked.mark()
      const { exceptionError, returnValue, executionGasUsed } = await evm.run(forked, executed.env, query, {}, deadline)
      forked.revert(mark)
      if (exceptionError || returnValue.length < 32)
        return notRun(`${trigger.subject} does not give the adopter's balance`)
      const history = flows.get(flowKey(adoption.adopter, trigger.subject)) ?? []
      breach = findBreach(trigger, history, bytesToBigInt(returnValue.subarray(0, 32)))
      if (!breach) return { gasUsed: executionGasUsed }
    }
    const session: Session = {
      executed,
      firing,
      breach,
      spec,
      forked,
      evm,
      printed: this.#keepsPrinted ? [] : undefined,
    }
    const call = { to: ASSERTION, data: fromHex(trigger.run), gasLimit } as const
    const result = await evm.run(forked, executed.env, call, { phevm: (asked) => phevm(session, asked) }, deadline)
    for (const [key, value] of forked.changes) {
      if (!isPersistent(key)) continue
      await executed.state.get(key)
      executed.state.set(key, value)
    }
    return { reason: failureOf(result), gasUsed: result.executionGasUsed, printed: session.printed ?? [] }
  }

  /** Adds the transaction's flows to the block's, and gives the history of each that it touches. */
  async #noteFlows(
    { state, logs, env }: ExecutedTransaction,
    firings: readonly Firing[],
  ): Promise<Map<Key, readonly Flow[]>> {
    const flows = new Map<Key, readonly Flow[]>()
    const transfers = transfersIn(logs)
    for (const {
      adoption,
      trigger: { window, subject: token = '0x' },
    } of firings) {
      const key = flowKey(adoption.adopter, token)
      if (!window || flows.has(key)) continue
      const own = flowOf(transfers, adoption.adopter, token, env.timestamp)
      const earlier = { time: env.timestamp, inward: 0n, outward: 0n }
      for (const side of ['inward', 'outward'] as const) {
        earlier[side] = (await state.get(`${key}/${side}`)) as bigint
        state.set(`${key}/${side}`, earlier[side] + own[side])
      }
      flows.set(key, [...(this.#assertionSet.flows.get(key) ?? []), earlier, own])
    }
    return flows
  }

  async #prepare(id: Hex): Promise<Ready> {
    const known = this.#ready.get(id)
    if (known) return known
    const { spec, code, storage } = await this.#read(id)
    const ready = { spec, own: new Map([...ownAccounts(hashedCode(code)), ...storage]) }
    this.#ready.set(id, ready)
    return ready
  }
}
