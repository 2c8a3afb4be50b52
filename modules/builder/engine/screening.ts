import type { BlockEnv, Executor } from '../../ethereum/evm/executor.js'
import { type Parent, State } from '../../ethereum/evm/state.js'
import { ZERO_HASH } from '../../ethereum/hex.js'
import type { Transaction } from '../../ethereum/transactions.js'
import type { Finding } from '../../gateway/contract.js'
import type { Guard } from '../assertions/guard.js'
import { describeViolation } from '../assertions/rules.js'
import { LIMITS } from '../limits.js'

/** Runs what a gateway would promise, in order. One that breaks an assertion leaves no trace for the rest. */
export async function screen(
  executor: Executor,
  guard: Guard,
  parent: Parent,
  env: BlockEnv,
  transactions: readonly Transaction[],
): Promise<Finding[]> {
  const state = new State(guard.withNotes(parent))
  await executor.openBlock(state, env, ZERO_HASH)
  const deadline = performance.now() + LIMITS.callMs
  const findings: Finding[] = []
  for (const transaction of transactions) {
    const mark = state.mark()
    const outcome = await guard.run(executor, state, env, transaction, deadline)
    if (outcome.violation) state.revert(mark)
    findings.push(
      'invalid' in outcome
        ? { invalid: outcome.invalid }
        : { violation: outcome.violation && describeViolation(outcome.violation) },
    )
  }
  return findings
}
