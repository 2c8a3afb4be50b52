import { RefusalError } from '../../../attestation/errors.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'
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

/** Much of what is shown was written by an enclave, which must not be able to steer the terminal. */
function forTerminal(text: string): string {
  return text.replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, '\uFFFD')
}

/** Prints a result on standard output: as one line of JSON, or as the lines that `describe` gives. */
export function print(result: object, { json }: OutputFlags, describe: () => string[]): void {
  const lines = json ? [JSON.stringify(result)] : describe().map((line) => forTerminal(line.replaceAll('\n', ' ')))
  process.stdout.write(`${lines.join('\n')}\n`)
}

/** `established` is whatever else the JSON should carry. */
export function reportFailure(error: unknown, json: boolean | undefined, established: object = {}): void {
  const code = (error instanceof CodedError && codeOf(error)) || 'INTERNAL'
  const message = error instanceof Error && code === 'INTERNAL' ? String(error.stack) : messageOf(error)
  const known = error instanceof RefusalError ? error.established : established
  if (json) process.stdout.write(`${JSON.stringify({ ok: false, error: { code, message }, ...known })}\n`)
  else {
    // A refusal's message ends with what to do next, so it comes last.
    const before = error instanceof RefusalError ? ['Refused.', ...checklist(error.established), ''] : []
    process.stderr.write(forTerminal(`${[...before, `${code}: ${message}`].join('\n')}\n`))
  }
  process.exitCode = error instanceof RefusalError || OTHER_REFUSALS.includes(code) ? 2 : 1
}
