import { CodedError } from '../../base/coded-error.js'

type Issue = {
  readonly message: string
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
}

type Result<Output> = { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly Issue[] }

/** An issue's message can quote the input. */
const MAX_MESSAGE_CHARACTERS = 200

/** Any Standard Schema: zod, valibot, ArkType and others. */
export type Schema<Output = unknown, Input = unknown> = {
  readonly '~standard': {
    readonly validate: (value: unknown) => Result<Output> | Promise<Result<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

/** What a schema takes. */
export type InputOf<Of> = Of extends Schema<unknown, infer Input> ? Input : undefined
/** What a schema gives. */
export type OutputOf<Of> = Of extends Schema<infer Output> ? Output : undefined

/** Throws with `code`, and each problem's place under `root`. */
export async function parseWith<Output>(
  schema: Schema<Output>,
  value: unknown,
  root: string,
  code: string,
): Promise<Output> {
  if (typeof schema['~standard']?.validate !== 'function') {
    throw new CodedError(
      'MODULE_INVALID',
      `The schema of ${root} must be a Standard Schema, such as one made with zod.`,
    )
  }
  const result = await schema['~standard'].validate(value)
  if (!result.issues) return result.value
  const problems = result.issues.map((issue) => `${[root, ...keysOf(issue).map(String)].join('.')}: ${issue.message}`)
  throw new CodedError(code, problems.join('; '))
}

/** The first issue after its place, such as `txs[2].to`, or after `whole` if it has none. For a client's eyes. */
export function firstProblem([issue]: readonly Issue[], whole: string): string {
  const steps = keysOf(issue).map((key, at) =>
    typeof key === 'number' ? `[${key}]` : `${at ? '.' : ''}${String(key)}`,
  )
  return `${steps.join('') || whole}: ${issue?.message.slice(0, MAX_MESSAGE_CHARACTERS)}`
}

function keysOf(issue: Issue | undefined): PropertyKey[] {
  return (issue?.path ?? []).map((part) => (typeof part === 'object' ? part.key : part))
}
