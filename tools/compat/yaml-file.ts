import { Composer, type CST, type Document, isNode, Lexer, LineCounter, Parser, type Tags } from 'yaml'
import { CodedError } from '../../base/coded-error.js'
import { escapeControls } from '../../base/escape-controls.js'
import { isRecord } from '../../base/fields.js'
import { printable } from '../../base/malformed.js'
import { readUserFile } from '../../base/read-file.js'
import type { Path } from '../../base/schema-problems.js'
import { decodeText } from '../../base/text.js'
import { MAX_MANIFEST_BYTES } from '../../runtime/plan/manifest/read.js'
import { contentOf, type Invalid, overLimit, YAML_LIMITS } from './yaml-content.js'

export type YamlFile = {
  readonly content: Record<string, unknown>
  /** The line of the value at `path`, or of the nearest one above it. */
  lineOf(path: Path): number | undefined
}

/** Reads a table in YAML or JSON. Hex stays text, and a key with no value is left out. */
export async function readYamlFile(file: string, what: string): Promise<YamlFile> {
  const text = decodeText(await readUserFile(file, what, MAX_MANIFEST_BYTES), file)
  const lineCounter = new LineCounter()
  const invalid: Invalid = (problem, offset) => {
    const place = offset === undefined ? '' : `, line ${lineCounter.linePos(offset).line}`
    return new CodedError('MANIFEST_INVALID', escapeControls(`${file}${place}: ${problem.replace(/\.$/, '')}.`))
  }
  const [document, second] = compose(tokensOf(text, lineCounter, invalid), text.length)
  const [error] = document?.errors ?? []
  if (error) throw invalid(printable(error.message), error.pos[0])
  if (second) throw invalid('it holds a second document, and only one is read', second.range[0])
  const content = contentOf(document?.contents, invalid) ?? {}
  if (!isRecord(content)) throw invalid('it must be YAML of the form "key: value"')
  const lineOf = (path: Path): number | undefined => {
    if (path.length === 0) return undefined
    const node = document?.getIn(path, true)
    return isNode(node) && node.range ? lineCounter.linePos(node.range[0]).line : lineOf(path.slice(0, -1))
  }
  return { content, lineOf }
}

/** White space, a comment, or the lexer's notice that a word follows. */
const isFiller = (lexeme: string): boolean => lexeme === '\x1f' || /^(#|\s*$)/.test(lexeme)

/** Applies the limits as it reads, so that nothing larger is ever built. */
function tokensOf(text: string, lineCounter: LineCounter, invalid: Invalid): CST.Token[] {
  lineCounter.addNewLine(0)
  const parser = new Parser(lineCounter.addNewLine)
  const tokens: CST.Token[] = []
  let marks = 0
  for (const lexeme of new Lexer().lex(text)) {
    if (!isFiller(lexeme) && ++marks > YAML_LIMITS.marks) throw invalid(overLimit('marks'), parser.offset)
    if (lineCounter.lineStarts.length > YAML_LIMITS.lines) throw invalid(overLimit('lines'), parser.offset)
    if (parser.stack.length > YAML_LIMITS.nesting) throw invalid(overLimit('nesting'), parser.offset)
    for (const token of parser.next(lexeme)) tokens.push(token)
  }
  return [...tokens, ...parser.end()]
}

/** The first two documents. The library's checks for repeated keys take quadratic time, so `contentOf` makes its own. */
function compose(tokens: readonly CST.Token[], length: number): (Document.Parsed | undefined)[] {
  const customTags = (tags: Tags): Tags => tags.filter((tag) => typeof tag === 'string' || !tag.tag.endsWith(':omap'))
  const composer = new Composer({ merge: true, uniqueKeys: false, resolveKnownTags: false, customTags })
  // It makes an Error for every mistake, and most of an Error's cost is its stack.
  const { stackTraceLimit } = Error
  Error.stackTraceLimit = 0
  try {
    const [first, second] = composer.compose(tokens, true, length)
    return [first, second]
  } finally {
    Error.stackTraceLimit = stackTraceLimit
  }
}
