import type { Transaction } from 'redoubt/ethereum'
import type { Finding } from 'redoubt/gateway'
import { codeOf } from 'redoubt/module'
import { describeViolation } from '../assertions/assertion-set.js'
import type { AssertionChecker } from '../assertions/checker.js'
import type { Executor } from '../evm/executor.js'
import { type Parent, State } from '../evm/state.js'
import type { SlotPlan } from './block-assembler.js'

export type ScreeningTerms = Pick<SlotPlan, 'env' | 'parentBeaconBlockRoot' | 'order_ms'>

/** Runs what a gateway would promise, in order. One that breaks an assertion leaves no trace for the rest. */
export async function screen(
  executor: Executor,
  checker: AssertionChecker,
  parent: Parent,
  { env, parentBeaconBlockRoot, order_ms }: ScreeningTerms,
  transactions: readonly Transaction[],
): Promise<Finding[]> {
  const state = new State(checker.withVirtualKeys(parent))
  await executor.openBlock(state, env, parentBeaconBlockRoot)
  const findings: Finding[] = []
  for (const transaction of transactions) {
    const mark = state.mark()
    const outcome = await checker
      .run(executor, state, env, transaction, performance.now() + order_ms)
      .catch((error) => {
        if (codeOf(error) !== 'TOO_SLOW') throw error
      })
    if (!outcome || outcome.violation) state.revert(mark)
    if (!outcome) findings.push({ violation: `takes over the limit of ${order_ms} ms to hold against the assertions` })
    else if ('invalid' in outcome) findings.push({ invalid: outcome.invalid })
    else findings.push({ violation: outcome.violation && describeViolation(outcome.violation) })
  }
  return findings
}
