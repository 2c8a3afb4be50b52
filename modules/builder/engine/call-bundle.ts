import type { Transaction } from 'redoubt/ethereum'
import { ZERO_HASH } from 'redoubt/ethereum'
import { toHex } from 'redoubt/module'
import { describeViolation } from '../assertions/assertion-set.js'
import type { AssertionChecker, CheckedOutcome } from '../assertions/checker.js'
import type { BlockEnv, Executor } from '../evm/executor.js'
import { revertReason } from '../evm/revert-reason.js'
import { type Parent, State } from '../evm/state.js'
import { LIMITS } from '../limits.js'

export type CallOutcome = { readonly invalid: string; readonly at: number } | { readonly results: readonly object[] }

const payments = (coinbaseDiff: bigint, gasFees: bigint) => ({
  coinbaseDiff: String(coinbaseDiff),
  gasFees: String(gasFees),
  ethSentToCoinbase: String(coinbaseDiff - gasFees),
})

/** Runs transactions in order, and gives the figures of Flashbots' `eth_callBundle`. */
export async function callBundle(
  executor: Executor,
  checker: AssertionChecker | undefined,
  parent: Parent,
  env: BlockEnv,
  transactions: readonly Transaction[],
): Promise<CallOutcome> {
  const state = new State(checker?.withVirtualKeys(parent) ?? parent)
  const balance = async (): Promise<bigint> => (await state.account(env.coinbase)).balance
  await executor.openBlock(state, env, ZERO_HASH)
  const total = { gas: 0n, tips: 0n, paid: 0n }
  const deadline = performance.now() + LIMITS.callMs
  const results: object[] = []
  for (const [at, transaction] of transactions.entries()) {
    const before = await balance()
    const fits = transaction.gasLimit <= env.gasLimit - total.gas
    const outcome: CheckedOutcome = fits
      ? await (checker?.run(executor, state, env, transaction, deadline) ??
          executor.run(state, env, transaction, deadline))
      : { invalid: `passes the block's limit of ${env.gasLimit} gas` }
    if ('invalid' in outcome) return { invalid: outcome.invalid, at }
    const { gasUsed, tip, error, output, violation } = outcome
    await state.credit(env.coinbase, tip)
    const paid = (await balance()) - before
    total.gas += gasUsed
    total.tips += tip
    total.paid += paid
    results.push({
      txHash: transaction.hash,
      fromAddress: transaction.from,
      toAddress: transaction.to ?? '0x',
      gasUsed: Number(gasUsed),
      gasPrice: String(paid / gasUsed),
      ...payments(paid, tip),
      ...(error === undefined
        ? { value: toHex(output) }
        : { error: error === 'revert' ? 'execution reverted' : error }),
      ...(error !== undefined && output.length > 0 && { revert: revertReason(output) ?? toHex(output) }),
      ...(violation && {
        value: undefined,
        error: `it ${describeViolation(violation)}`,
        revert: violation.reason,
        assertion: violation,
      }),
    })
  }
  const summary = {
    bundleGasPrice: String(total.paid / total.gas),
    totalGasUsed: Number(total.gas),
    ...payments(total.paid, total.tips),
  }
  return { ...summary, results }
}
