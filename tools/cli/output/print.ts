import { RefusalError } from '../../../attestation/errors.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'
import { escapeControls } from '../../../base/escape-controls.js'
import { checklist } from './checklist.js'

export type OutputFlags = { readonly json?: boolean }

/** An enclave that turns down a request has checked it, just as a verifier that turns down an enclave has. */
const OTHER_REFUSALS = [
  'PROVISION_UNPINNED',
  'PROVISION_REPLAYED',
  'OPERATOR_UNKNOWN',
  'UPGRADE_REFUSED',
  'MOVE_REFUSED',
]

/** Much of what is shown was written by an enclave, which must not be able to steer the terminal or forge a line. */
function writeLines(stream: NodeJS.WriteStream, lines: readonly string[]): void {
  stream.write(`${lines.map((line) => escapeControls(line)).join('\n')}\n`)
}

/** Prints a warning, or a line of progress, on standard error. */
export function notify(line: string): void {
  writeLines(process.stderr, [line])
}

/** Prints a result on standard output: as one line of JSON, or as the lines that `describe` gives. */
export function print(result: object, { json }: OutputFlags, describe: () => string[]): void {
  writeLines(process.stdout, json ? [JSON.stringify(result)] : describe())
}

/** `established` is whatever else the JSON should carry. */
export function reportFailure(error: unknown, json: boolean | undefined, established: object = {}): void {
  const code = (error instanceof CodedError && codeOf(error)) || 'INTERNAL'
  const message = error instanceof Error && code === 'INTERNAL' ? String(error.stack) : messageOf(error)
  const known = error instanceof RefusalError ? error.established : established
  if (json) writeLines(process.stdout, [JSON.stringify({ ok: false, error: { code, message }, ...known })])
  else {
    // A refusal's message ends with what to do next, so it comes last.
    const before = error instanceof RefusalError ? ['Refused.', ...checklist(error.established), ''] : []
    // Further lines are indented, so that none can pass for another error or for a result.
    const [first, ...further] = message.split('\n')
    writeLines(process.stderr, [...before, `${code}: ${first}`, ...further.map((line) => `  ${line}`)])
  }
  process.exitCode = error instanceof RefusalError || OTHER_REFUSALS.includes(code) ? 2 : 1
}
