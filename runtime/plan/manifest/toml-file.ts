import { parse, TomlError } from 'smol-toml'
import { CodedError } from '../../../base/coded-error.js'
import { escapeControls } from '../../../base/escape-controls.js'
import { formatPath, MAX_PROBLEMS, type Problem } from '../../../base/schema-problems.js'
import { lineIn, outlineToml } from './toml-outline.js'

const MAX_PROBLEMS_SHOWN = 5

export type TomlFile = {
  readonly content: Record<string, unknown>
  /** The problem as a sentence, with the file's name and the line. */
  describe(problem: Problem): string
}

/** Parses a user's TOML, within the limits. */
export function readToml(toml: string, file: string): TomlFile {
  const outline = outlineToml(toml, file)
  return {
    content: parseContent(toml, file),
    describe({ path, message }) {
      const line = lineIn(outline, path)
      return `${file}${line ? `, line ${line}` : ''}: ${formatPath(path) || 'it'} ${message}.`
    },
  }
}

/** The error for a configuration's problems, with one line for each of the first few. */
export function invalidManifest(problems: readonly Problem[], describe: (problem: Problem) => string): CodedError {
  const lines = problems.slice(0, MAX_PROBLEMS_SHOWN).map((problem) => escapeControls(describe(problem)))
  if (problems.length >= MAX_PROBLEMS) lines.push(`The check stopped at the limit of ${MAX_PROBLEMS} problems.`)
  else if (problems.length > lines.length) lines.push(`${problems.length - lines.length} more problems are not shown.`)
  return new CodedError('MANIFEST_INVALID', lines.join('\n'))
}

function parseContent(toml: string, file: string): Record<string, unknown> {
  try {
    return parse(toml, { integersAsBigInt: 'asNeeded', maxDepth: 32, unsafeKeyBehaviour: 'throw' })
  } catch (error) {
    if (!(error instanceof TomlError)) throw error
    const [reason] = error.message.split('\n')
    // Pasted text brings no-break spaces and curly quotes, which look right and are not.
    const odd = /[^\x20-\x7e\t]/u.exec(toml.split('\n', error.line).at(-1) ?? '')?.[0].codePointAt(0)
    const hint = odd ? ` The line has the character U+${odd.toString(16).toUpperCase().padStart(4, '0')}.` : ''
    throw new CodedError('MANIFEST_INVALID', `${file}, line ${error.line}, column ${error.column}: ${reason}.${hint}`)
  }
}
