import { dirname, resolve } from 'node:path'
import type { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath, type Problem } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import type { Configuration } from '../configuration.js'
import { loadClientRules } from './clients.js'
import { type Manifest, manifestSchema } from './schema.js'
import { findExcess } from './size.js'
import { invalidManifest, readToml, type TomlFile } from './toml-file.js'

export const MAX_MANIFEST_BYTES = 8 * 2 ** 20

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
  const toml = file === undefined ? undefined : await readTomlFile(file)
  const invalid = (...problems: Problem[]): CodedError =>
    invalidManifest(problems, describe ?? toml?.describe ?? describeInObject)
  const content = toml?.content ?? input
  const excess = findExcess(content)
  if (excess) throw invalid(excess)
  const { value, problems } = checkAgainst(manifestSchema, content)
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

export async function readTomlFile(file: string): Promise<TomlFile> {
  return readToml(decodeText(await readUserFile(file, 'manifest', MAX_MANIFEST_BYTES), file), file)
}

function describeInObject({ path, message }: Problem): string {
  return `Manifest: ${formatPath(path) || 'it'} ${message}.`
}
