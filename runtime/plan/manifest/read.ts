import { dirname, resolve } from 'node:path'
import { parse, TomlError } from 'smol-toml'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath, type Problem } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import type { Configuration } from '../configuration.js'
import { loadClientRules } from './clients.js'
import { lineOf } from './line-of.js'
import { type Manifest, manifestSchema } from './schema.js'

export const MAX_MANIFEST_BYTES = 8 * 2 ** 20
const MAX_PROBLEMS_SHOWN = 5

export type ManifestSource = {
  readonly manifest: Manifest
  /** What its relative paths start from. */
  readonly folder: string
  /** Those read so far. */
  readonly files: string[]
  /** The error for problems found later, with their lines. */
  invalid(...problems: Problem[]): CodedError
}

/** Reads and checks a manifest, given as the path of a TOML file or as an object. */
export async function readManifest(configuration: Configuration): Promise<ManifestSource> {
  const { manifest: input, describe } = configuration
  const file = typeof input === 'string' ? input : undefined
  const toml =
    file === undefined ? undefined : decodeText(await readUserFile(file, 'manifest', MAX_MANIFEST_BYTES), file)
  const invalid = (...problems: Problem[]): CodedError => {
    const lines = problems.slice(0, MAX_PROBLEMS_SHOWN).map(({ path, message }) => {
      if (describe) return describe({ path, message })
      const line = toml === undefined ? undefined : lineOf(toml, path)
      return `${file ?? 'Manifest'}${line ? `, line ${line}` : ''}: ${formatPath(path) || 'it'} ${message}.`
    })
    if (problems.length > lines.length) lines.push(`${problems.length - lines.length} more problems are not shown.`)
    return new CodedError('MANIFEST_INVALID', lines.join('\n'))
  }
  const { value, problems } = checkAgainst(manifestSchema, toml === undefined ? input : parseToml(toml, String(file)))
  if (!value) throw invalid(...problems)
  const folder = resolve(file === undefined ? (configuration.folder ?? '.') : dirname(file))
  await loadClientRules(value, folder, invalid)
  return {
    manifest: value,
    folder,
    invalid,
    files: [...(configuration.files ?? []), ...(file === undefined ? [] : [file])],
  }
}

export function parseToml(toml: string, file: string): unknown {
  try {
    return parse(toml, { integersAsBigInt: 'asNeeded', maxDepth: 32, unsafeKeyBehaviour: 'throw' })
  } catch (error) {
    if (!(error instanceof TomlError)) throw error
    const [reason] = error.message.split('\n')
    // Pasted text brings no-break spaces and curly quotes, which look right and are not.
    const odd = /[^\x20-\x7e\t]/u.exec(toml.split('\n')[error.line - 1] ?? '')?.[0].codePointAt(0)
    const hint = odd ? ` The line has the character U+${odd.toString(16).toUpperCase().padStart(4, '0')}.` : ''
    throw new CodedError('MANIFEST_INVALID', `${file}, line ${error.line}, column ${error.column}: ${reason}.${hint}`)
  }
}
