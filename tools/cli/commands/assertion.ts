import { type AssertionOptions, backtestAssertion, type Checked, checkAssertion } from 'redoubt/assertions'
import { CodedError } from '../../../base/coded-error.js'
import { readBytecode } from '../flags/bytecode-file.js'
import { whole } from '../flags/whole-flag.js'
import { row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags &
  Readonly<Record<'rpcUrl' | 'adopter', string>> & { readonly args?: string; readonly gas?: string }

const PROGRESS_MS = 1000

const SUMMARIES: Readonly<Record<Checked['status'], string>> = {
  passed: 'passes the assertion',
  violated: 'breaks the assertion, and would be left out',
  'not-triggered': 'does not trigger the assertion',
  reverted: 'reverts, so no assertion runs',
}

async function optionsOf(file: string, { rpcUrl, adopter, args, gas }: Flags): Promise<AssertionOptions> {
  return { rpcUrl, adopter, args, gas: whole('--gas', gas), code: await readBytecode(file) }
}

const blockOf = (flag: string, text: string | undefined): number | 'latest' | undefined =>
  text === 'latest' ? text : whole(flag, text)

/** Exits with 2 if the transaction breaks it. */
export async function check(
  file: string,
  flags: Flags & { readonly tx: string; readonly block?: string },
): Promise<void> {
  const options = { ...(await optionsOf(file, flags)), transaction: flags.tx, block: blockOf('--block', flags.block) }
  const checked = await checkAssertion(options)
  const { transactionHash, status, runs, violation } = checked
  const error = violation && { code: 'ASSERTION_FAILED', message: violation.reason }
  print({ ok: !violation, error, ...checked }, flags, () => [
    `${transactionHash} ${SUMMARIES[status]}.`,
    ...runs.flatMap((run) => [
      row('Ran', `${run.function}, for ${run.gasUsed} gas`),
      ...run.printed.map((line) => row('Logged', line)),
    ]),
    ...(violation ? [row('Reason', violation.reason)] : []),
  ])
  if (violation) process.exitCode = 2
}

/** Prints each violation as it is found, so that a failure later on loses none. Exits with 2 if there is any. */
export async function backtest(file: string, flags: Flags & { readonly blocks: string }): Promise<void> {
  const names = flags.blocks.split('..')
  if (names.length > 2) throw new CodedError('USAGE', '--blocks must be one block, or a range such as 100..latest.')
  const [from = 0, to = from] = names.map((name) => blockOf('--blocks', name))
  const totals = { blocks: 0, transactions: 0, triggered: 0, violations: 0, mostGas: 0 }
  let shownAt = performance.now()
  for await (const { number, last, transactions } of backtestAssertion({
    ...(await optionsOf(file, flags)),
    from,
    to,
  })) {
    totals.blocks++
    for (const { transactionHash, runs, violation } of transactions) {
      totals.transactions++
      totals.triggered += Number(runs.length > 0)
      totals.mostGas = runs.reduce((most, { gasUsed }) => Math.max(most, gasUsed), totals.mostGas)
      if (!violation) continue
      totals.violations++
      print({ event: 'violation', block: number, transactionHash, ...violation }, flags, () => [
        `Block ${number}: ${transactionHash} breaks ${violation.function}: ${violation.reason}`,
      ])
    }
    if (number < last && performance.now() - shownAt < PROGRESS_MS) continue
    notify(`Block ${number} of ${last}: ${totals.transactions} transactions, ${totals.violations} violations`)
    shownAt = performance.now()
  }
  print({ event: 'summary', ok: totals.violations === 0, ...totals }, flags, () => [
    row('Blocks', String(totals.blocks)),
    row('Transactions', String(totals.transactions)),
    row('Triggered', String(totals.triggered)),
    row('Violations', String(totals.violations)),
    row('Most gas', `${totals.mostGas}, in one function`),
  ])
  if (totals.violations > 0) process.exitCode = 2
}
