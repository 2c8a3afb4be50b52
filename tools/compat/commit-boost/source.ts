import { existsSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath, type Path, type Problem } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import { lineOf } from '../../../runtime/plan/manifest/line-of.js'
import { MAX_MANIFEST_BYTES, parseToml } from '../../../runtime/plan/manifest/read.js'
import type { Environment } from '../sidecar.js'
import { type CommitBoostFile, fileSchema } from './schema.js'

/** One reading of a Commit-Boost file, and what has been noted about it. */
export type Source = {
  readonly content: CommitBoostFile
  readonly env: Environment
  readonly files: string[]
  readonly warnings: string[]
  describe(problem: Problem): string
  invalid(path: Path, message: string): CodedError
  warn(path: Path, message: string): void
  /** Commit-Boost's paths start from the working folder. One that is not there may lie beside the file. */
  locate(path: string): string
}

const readToml = async (file: string): Promise<string> =>
  decodeText(await readUserFile(file, 'manifest', MAX_MANIFEST_BYTES), file)

/** A pipe can be read only once, so it is taken for a manifest. So is whatever cannot be read. */
export async function isCommitBoostFile(file: string): Promise<boolean> {
  try {
    const keys = (await stat(file)).isFile() ? Object.keys(Object(parseToml(await readToml(file), file))) : []
    return keys.some((key) => ['chain', 'pbs', 'relays'].includes(key)) && !keys.includes('control')
  } catch {
    return false
  }
}

export async function readSource(file: string, env: Environment): Promise<Source> {
  const toml = await readToml(file)
  const describe = ({ path, message }: Problem): string => {
    const line = lineOf(toml, path)
    return `${file}${line ? `, line ${line}` : ''}: ${formatPath(path) || 'it'} ${message}.`
  }
  const { value, problems } = checkAgainst(fileSchema, withSafeNumbers(parseToml(toml, file)))
  if (!value) throw new CodedError('MANIFEST_INVALID', problems.slice(0, 5).map(describe).join('\n'))
  const warnings: string[] = []
  return {
    content: value,
    env,
    files: [file],
    warnings,
    describe,
    invalid: (path, message) => new CodedError('MANIFEST_INVALID', describe({ path, message })),
    warn: (path, message) => void warnings.push(describe({ path, message })),
    locate(path) {
      const beside = resolve(dirname(file), path)
      return !existsSync(path) && existsSync(beside) ? beside : resolve(path)
    },
  }
}

/** People write the largest integer for "never". */
function withSafeNumbers(value: unknown, key = ''): unknown {
  if (typeof value === 'bigint' && value > 0n && /_(ms|slot)$/.test(key)) return Number.MAX_SAFE_INTEGER
  if (Array.isArray(value)) return value.map((item) => withSafeNumbers(item))
  if (typeof value !== 'object' || value === null || value instanceof Date) return value
  return Object.fromEntries(Object.entries(value).map(([name, item]) => [name, withSafeNumbers(item, name)]))
}
