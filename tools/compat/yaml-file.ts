import { isNode, LineCounter, parseDocument, visit } from 'yaml'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { readUserFile } from '../../base/read-file.js'
import type { Path } from '../../base/schema-problems.js'
import { decodeText } from '../../base/text.js'
import { MAX_MANIFEST_BYTES } from '../../runtime/plan/manifest/read.js'

export type YamlFile = {
  readonly content: Record<string, unknown>
  /** The line of the value at `path`, or of the nearest one above it. */
  lineOf(path: Path): number | undefined
}

/** Reads a table in YAML or JSON. Hex stays text, and a key with no value is left out. */
export async function readYamlFile(file: string, what: string): Promise<YamlFile> {
  const text = decodeText(await readUserFile(file, what, MAX_MANIFEST_BYTES), file)
  const lineCounter = new LineCounter()
  const invalid = (problem: string, offset?: number): CodedError => {
    const place = offset === undefined ? '' : `, line ${lineCounter.linePos(offset).line}`
    return new CodedError('MANIFEST_INVALID', `${file}${place}: ${problem.replace(/\.$/, '')}.`)
  }
  const document = parseDocument(text, { lineCounter, merge: true, prettyErrors: false, logLevel: 'silent' })
  const [error] = document.errors
  if (error) throw invalid(error.message, error.pos[0])
  visit(document, {
    Pair: (_, { value }) => (Object(value).value === null ? visit.REMOVE : undefined),
    Scalar(_, node) {
      if (node.format === 'HEX') node.value = node.source
    },
  })
  let content: unknown
  try {
    // Through JSON, which refuses an alias that contains itself.
    content = JSON.parse(JSON.stringify(document.toJS() ?? {}))
  } catch (cause) {
    throw invalid(messageOf(cause).split('\n')[0] ?? '')
  }
  if (typeof content !== 'object' || Array.isArray(content)) throw invalid('it must be YAML of the form "key: value"')
  const lineOf = (path: Path): number | undefined => {
    if (path.length === 0) return undefined
    const node = document.getIn(path, true)
    return isNode(node) && node.range ? lineCounter.linePos(node.range[0]).line : lineOf(path.slice(0, -1))
  }
  return { content: content as Record<string, unknown>, lineOf }
}
