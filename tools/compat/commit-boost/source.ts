import { existsSync } from 'node:fs'
import { stat } from 'node:fs/promises'
import { dirname, resolve } from 'node:path'
import type { CodedError } from '../../../base/coded-error.js'
import { checkAgainst, type Path, type Problem } from '../../../base/schema-problems.js'
import { readTomlFile } from '../../../runtime/plan/manifest/read.js'
import { invalidManifest } from '../../../runtime/plan/manifest/toml-file.js'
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

/** A pipe can be read only once, so it is taken for a manifest. So is whatever cannot be read. */
export async function isCommitBoostFile(file: string): Promise<boolean> {
  try {
    const keys = (await stat(file)).isFile() ? Object.keys((await readTomlFile(file)).content) : []
    return keys.some((key) => ['chain', 'pbs', 'relays'].includes(key)) && !keys.includes('control')
  } catch {
    return false
  }
}

export async function readSource(file: string, env: Environment): Promise<Source> {
  const { content, describe } = await readTomlFile(file)
  const { value, problems } = checkAgainst(fileSchema, withSafeNumbers(content))
  if (!value) throw invalidManifest(problems, describe)
  const warnings: string[] = []
  return {
    content: value,
    env,
    files: [file],
    warnings,
    describe,
    invalid: (path, message) => invalidManifest([{ path, message }], describe),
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
