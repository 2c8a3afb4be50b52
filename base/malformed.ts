import type { z } from 'zod'
import { CodedError } from './coded-error.js'
import { escapeControls } from './escape-controls.js'
import { shareAcrossBundles } from './shared-class.js'

/** Thrown by parsers that do not know what they are parsing. The message is a clause, which `parseAs` completes. */
export class Malformed extends CodedError<'MALFORMED'> {
  constructor(clause: string) {
    super('MALFORMED', clause)
  }
}
shareAcrossBundles(Malformed, 'Malformed')

/** Makes text from outside safe to show in a message: short, and with no control characters. */
export function printable(text: string): string {
  return escapeControls(text.length > 200 ? `${text.slice(0, 200)}…` : text)
}

/** The first thing wrong with a value, and where. */
export function firstIssue({ issues: [issue] }: z.ZodError): string {
  const message = issue?.code === 'invalid_value' ? issue.message : printable(issue?.message ?? '')
  return [printable(issue?.path.join('.') ?? ''), message].filter(Boolean).join(': ')
}

export function parseShape<T>(schema: z.ZodType<T>, value: unknown): T {
  const result = schema.safeParse(value)
  if (!result.success) throw new Malformed(firstIssue(result.error))
  return result.data
}

const MAX_JSON_DEPTH = 64
const MAX_JSON_VALUES = 1_000_000

/** `JSON.parse` for text from outside. Nesting and values are counted first, so that nothing larger is ever built. */
export function parseJson(text: string, maxValues = MAX_JSON_VALUES): unknown {
  let depth = 0
  let values = 0
  for (let at = 0; at < text.length; at++) {
    const character = text[at]
    if (character === '"') at = closingQuote(text, at)
    else if (character === '}' || character === ']') depth--
    else if ((character === '{' || character === '[') && ++depth > MAX_JSON_DEPTH) {
      throw new Malformed(`it nests deeper than the limit of ${MAX_JSON_DEPTH} levels`)
    }
    if ((character === ',' || character === '{' || character === '[') && ++values > maxValues) {
      throw new Malformed(`it holds more than the limit of ${maxValues} values`)
    }
  }
  try {
    return JSON.parse(text)
  } catch (error) {
    // Only the place is passed on: the parser's own words quote the text.
    const position = Number(/at position (\d+)/.exec(String(error))?.[1])
    const isCut = depth > 0 && !(position < text.trimEnd().length)
    const place = position >= 0 ? ` (line ${lineAt(text, position)})` : slipIn(text)
    throw new Malformed(isCut ? 'it is not JSON, as it is truncated' : `it is not JSON${place}`)
  }
}

function lineAt(text: string, position: number): number {
  return text.slice(0, position).split('\n').length
}

const SLIPS = [
  [/^[ \t]*```/m, 'a Markdown fence'],
  [/^[ \t]*(\/\/|\/\*|#)/m, 'a comment'],
  [/,\s*[\]}]/, 'a trailing comma'],
] as const

/** For the faults that the parser gives no position for. */
function slipIn(text: string): string {
  if (text.trim() === '') return ', as it is empty'
  for (const [pattern, name] of SLIPS) {
    const found = pattern.exec(text)
    if (found) return ` (line ${lineAt(text, found.index)} has ${name})`
  }
  return ''
}

function closingQuote(text: string, opening: number): number {
  for (let at = text.indexOf('"', opening + 1); at !== -1; at = text.indexOf('"', at + 1)) {
    let backslashes = 0
    while (text[at - 1 - backslashes] === '\\') backslashes++
    if (backslashes % 2 === 0) return at
  }
  return text.length
}
