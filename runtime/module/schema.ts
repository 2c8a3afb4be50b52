import { CodedError } from '../../base/coded-error.js'

type Result<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | {
      readonly issues: readonly {
        readonly message: string
        readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined
      }[]
    }

/** Any Standard Schema: zod, valibot, ArkType and others. */
export type Schema<Output = unknown, Input = unknown> = {
  readonly '~standard': {
    readonly validate: (value: unknown) => Result<Output> | Promise<Result<Output>>
    readonly types?: { readonly input: Input; readonly output: Output } | undefined
  }
}

export type InputOf<Of> = Of extends Schema<unknown, infer Input> ? Input : undefined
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
  const problems = result.issues.map(({ message, path = [] }) => {
    const keys = path.map((part) => String(typeof part === 'object' ? part.key : part))
    return `${[root, ...keys].join('.')}: ${message}`
  })
  throw new CodedError(code, problems.join('; '))
}
