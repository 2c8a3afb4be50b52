import * as z from 'zod'
import { printable } from './malformed.js'
import { nearest } from './nearest.js'

export const MAX_PROBLEMS = 10_000
/** Only the first few problems are ever shown, and the search for a key's nearest costs more than all the rest. */
const MAX_ADVISED = 10

export type Path = readonly PropertyKey[]

/** Something wrong at one place in a manifest or a request. The message continues a sentence that starts with the path. */
export type Problem = { readonly path: Path; readonly message: string }

export function formatPath(path: Path): string {
  return path
    .map((key, at) => (typeof key === 'number' ? `[${key}]` : `${at ? '.' : ''}${printable(String(key))}`))
    .join('')
}

/** The keys that `schema` knows in the table at `path`. */
function knownKeys(schema: z.core.$ZodType | undefined, path: Path): string[] {
  const [key, ...rest] = path
  if (schema instanceof z.ZodObject) {
    return key === undefined ? Object.keys(schema.shape) : knownKeys(schema.shape[String(key)], rest)
  }
  if (schema instanceof z.ZodRecord) return knownKeys(schema.valueType, rest)
  if (schema instanceof z.ZodArray) return knownKeys(schema.element, rest)
  if (schema instanceof z.ZodPipe) return [...knownKeys(schema.in, path), ...knownKeys(schema.out, path)]
  if (schema instanceof z.ZodUnion) return schema.options.flatMap((option) => knownKeys(option, path))
  const inner = (schema?._zod.def as { innerType?: z.core.$ZodType } | undefined)?.innerType
  return inner ? knownKeys(inner, path) : []
}

const TOML_TYPES: Readonly<Record<string, string>> = {
  object: 'a table',
  record: 'a table',
  array: 'a list',
  string: 'text in quotes',
  boolean: 'true or false',
}

function wording(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.input === undefined) return 'is required'
  if (issue.code === 'invalid_type') return `must be ${TOML_TYPES[issue.expected] ?? `a ${issue.expected}`}`
  if (issue.code === 'invalid_value')
    return `must be ${issue.values.map((value) => JSON.stringify(value)).join(' or ')}`
  if (issue.code === 'invalid_key') return issue.issues[0]?.message
  const unit = issue.origin === 'string' ? ' characters' : issue.origin === 'array' ? ' entries' : ''
  if (issue.code === 'too_small') return `must ${unit ? 'have' : 'be'} at least ${issue.minimum}${unit}`
  if (issue.code === 'too_big') return `must ${unit ? 'have' : 'be'} at most ${issue.maximum}${unit}`
  return undefined
}

export type Checked<Output> = { value: Output | undefined; problems: Problem[] }

/** Parses `value`, and words whatever is wrong for the person who wrote it. Unknown keys come first. */
export function checkAgainst<Output>(schema: z.ZodType<Output>, value: unknown): Checked<Output> {
  let result: z.ZodSafeParseResult<Output>
  try {
    result = schema.safeParse(value, { error: wording })
  } catch (error) {
    // zod passes a table's problems on as arguments, and some 100,000 of them overflow the stack.
    if (!(error instanceof RangeError && error.message.includes('call stack'))) throw error
    const message = `has more than the limit of ${MAX_PROBLEMS} problems, or nests too deeply`
    return { value: undefined, problems: [{ path: [], message }] }
  }
  const unknown: Problem[] = []
  const others: Problem[] = []
  for (const issue of result.error?.issues ?? []) {
    if (issue.code !== 'unrecognized_keys') others.push({ path: issue.path, message: issue.message })
    for (const key of issue.code === 'unrecognized_keys' ? issue.keys : []) {
      const advice = unknown.length < MAX_ADVISED ? adviceOn(schema, issue.path, key) : ''
      unknown.push({ path: [...issue.path, key], message: `is an unknown key${advice}` })
    }
  }
  return { value: result.data, problems: [...unknown, ...others].slice(0, MAX_PROBLEMS) }
}

function adviceOn(schema: z.ZodType, table: Path, unknownKey: string): string {
  const suggestion = nearest(unknownKey, knownKeys(schema, table))
  const isMisplaced = table.length > 0 && knownKeys(schema, []).includes(unknownKey)
  const hint = isMisplaced ? '; it belongs at the top, above the first table' : ''
  return hint + (suggestion ? `; the nearest known key is "${suggestion}"` : '')
}
