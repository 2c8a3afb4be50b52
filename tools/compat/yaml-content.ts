import { type Alias, isAlias, isMap, isNode, isScalar, isSeq, type Node, type Scalar, type YAMLMap } from 'yaml'
import { isRecord } from '../../base/fields.js'
import { printable } from '../../base/malformed.js'

/** A file of 8 MiB holds about 85,000 validator keys, at two marks each. */
export const YAML_LIMITS = {
  marks: 300_000,
  lines: 500_000,
  nesting: 64,
  values: 1_000_000,
  characters: 2 ** 24,
} as const

const UNITS: Readonly<Record<keyof typeof YAML_LIMITS, string>> = {
  marks: 'words and punctuation marks',
  lines: 'lines',
  nesting: 'levels of nesting',
  values: 'values, with its aliases filled in',
  characters: 'characters, with its aliases filled in',
}

export type Invalid = (problem: string, offset?: number) => Error

export function overLimit(limit: keyof typeof YAML_LIMITS): string {
  return `it has more than the limit of ${YAML_LIMITS[limit]} ${UNITS[limit]}`
}

/** A document's plain value. The library's own conversion bounds neither the time nor the size that aliases cost. */
export function contentOf(root: unknown, invalid: Invalid): unknown {
  const anchors = new Map<string, Node>()
  const targets = new Map<Alias, Node | undefined>()
  const anchored = new Set<Node>()
  let values = 0
  let characters = 0

  const convert = (node: unknown, depth: number): unknown => {
    if (!isNode(node)) return null
    const offset = node.range?.[0]
    if (++values > YAML_LIMITS.values) throw invalid(overLimit('values'), offset)
    if (depth > YAML_LIMITS.nesting) throw invalid(overLimit('nesting'), offset)
    // A name can be given again, so each alias keeps the meaning that it had when it was first met.
    if (node.anchor && !anchored.has(node)) {
      anchored.add(node)
      anchors.set(node.anchor, node)
    }
    if (isAlias(node)) {
      if (!targets.has(node)) targets.set(node, anchors.get(node.source))
      if (!targets.get(node)) throw invalid(`no anchor comes before the alias *${printable(node.source)}`, offset)
      return convert(targets.get(node), depth)
    }
    if (isSeq(node)) return node.items.map((item) => convert(item, depth + 1))
    if (isMap(node)) return tableOf(node, depth + 1)
    const value = scalarOf(node)
    characters += typeof value === 'string' ? value.length : 0
    if (characters > YAML_LIMITS.characters) throw invalid(overLimit('characters'), offset)
    return value
  }

  const tableOf = ({ items }: YAMLMap, depth: number): object => {
    const table = new Map<string, unknown>()
    const own = new Set<string>()
    for (const pair of items) {
      const offset = isNode(pair.key) ? pair.key.range?.[0] : undefined
      const key = convert(pair.key, depth) ?? ''
      const value = convert(pair.value, depth)
      // The library reads `<<` as a symbol.
      if (typeof key === 'symbol') {
        for (const merged of [value ?? []].flat()) {
          if (!isRecord(merged)) throw invalid('<< takes a table, or a list of tables', offset)
          for (const [name, member] of Object.entries(merged)) if (!table.has(name)) table.set(name, member)
        }
        continue
      }
      if (typeof key === 'object') throw invalid('a key must be text', offset)
      if (own.has(String(key))) throw invalid(`the key "${printable(String(key))}" is repeated`, offset)
      own.add(String(key))
      if (value !== null || !isScalar(pair.value)) table.set(String(key), value)
    }
    return Object.fromEntries(table)
  }

  return convert(root, 0)
}

function scalarOf({ format, source, value }: Scalar): unknown {
  return format === 'HEX' || (typeof value === 'object' && value !== null) ? source : value
}
