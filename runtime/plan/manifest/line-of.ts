import { parse } from 'smol-toml'
import { type Path, valueAt } from '../../../base/schema-problems.js'

const MARK = 'redoubt-line-mark'
const MAX_ATTEMPTS = 200

/**
 * The line of the key at `path`, or of the nearest table above it. The parser keeps no positions, so each mention of
 * the key is renamed in turn until the document loses that very key.
 */
export function lineOf(toml: string, path: Path): number | undefined {
  const key = path.at(-1)
  if (key === undefined) return undefined
  const parent = path.slice(0, -1)
  let at = typeof key === 'string' && key !== '' ? toml.indexOf(key) : -1
  for (let attempt = 0; at !== -1 && attempt < MAX_ATTEMPTS; attempt++) {
    try {
      const renamed = toml.slice(0, at) + MARK + toml.slice(at + String(key).length)
      if (valueAt(parse(renamed, { integersAsBigInt: true }), [...parent, MARK]) !== undefined) {
        return toml.slice(0, at).split('\n').length
      }
    } catch {
      // That mention was part of a value.
    }
    at = toml.indexOf(String(key), at + 1)
  }
  return lineOf(toml, parent)
}
