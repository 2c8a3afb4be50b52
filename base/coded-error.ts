import { fieldOf } from './fields.js'
import { shareAcrossBundles } from './shared-class.js'

/**
 * An error that callers branch on by `code`. The message says what was found, what was expected and what to do.
 *
 * @example
 * throw new CodedError('SLOT_PAST', 'Slot 7 has passed; the current slot is 9.')
 */
export class CodedError<Code extends string = string> extends Error {
  override name = 'CodedError'
  readonly code: Code

  constructor(code: Code, message: string, options?: ErrorOptions) {
    super(message, options)
    this.code = code
  }
}
shareAcrossBundles(CodedError, 'CodedError')

/** The message of anything thrown. */
export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** The `code` of anything thrown, Node's system errors included. */
export function codeOf(error: unknown): string | undefined {
  const code = (error as { code?: unknown } | null | undefined)?.code
  return typeof code === 'string' ? code : undefined
}

/** An error's text, short enough for a log line or a record. */
export function reasonOf(error: unknown): string {
  return String(fieldOf(error, 'message') ?? error).slice(0, 300)
}
