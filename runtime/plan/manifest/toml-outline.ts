// One quick pass over TOML before the parser's. It applies the limits, and notes each key's line, which the parser
// does not keep. It finds no mistakes: whatever it makes of broken TOML, the parser then refuses.
import { CodedError } from '../../../base/coded-error.js'
import type { Path } from '../../../base/schema-problems.js'

/** A module log holds a million values, and a module's settings travel in one bus value of 250,000 items. */
export const TOML_LIMITS = {
  values: 1_000_000,
  listEntries: 250_000,
  keys: 250_000,
  nesting: 64,
  unquoted: 1024,
} as const

/** A key, or a table or list within a list. */
export type Outline = {
  readonly line: number
  readonly depth: number
  members?: Map<PropertyKey, Outline>
  /** How many entries it has so far, if it is a list. */
  entries?: number
}

/** The line of the key at `path`, or of the nearest one above it. */
export function lineIn(outline: Outline, [key, ...rest]: Path): number | undefined {
  const member = key === undefined ? undefined : outline.members?.get(key)
  return member && (lineIn(member, rest) ?? member.line)
}

export function outlineToml(toml: string, file: string): Outline {
  return new Outliner(toml, file).read()
}

const WORD = /[^\s"'#,.=[\]{}]+/y

class Outliner {
  readonly #toml: string
  readonly #file: string
  readonly #root: Outline = { line: 0, depth: 0 }
  /** The inline tables and lists that are open, innermost last. */
  readonly #open: Outline[] = []
  /** The table of the latest header. */
  #table = this.#root
  /** What the key that is being read names so far. */
  #key = this.#root
  #reading: 'key' | 'header' | 'value' | 'rest' = 'key'
  #line = 1
  #keys = 0
  #values = 0

  constructor(toml: string, file: string) {
    this.#toml = toml
    this.#file = file
  }

  read(): Outline {
    for (let at = 0; at < this.#toml.length; ) at = this.#step(at)
    return this.#root
  }

  /** Takes one word, string, comment or mark, and gives the position after it. */
  #step(at: number): number {
    const toml = this.#toml
    const mark = toml.charAt(at)
    if (mark === '#') return indexOrEnd(toml, '\n', at)
    if (mark === '"' || mark === "'") {
      const end = endOfString(toml, at)
      const text = toml.slice(at + 1, end - 1)
      this.#word(text)
      for (let found = text.indexOf('\n'); found !== -1; found = text.indexOf('\n', found + 1)) this.#line++
      return end
    }
    WORD.lastIndex = at
    const [word] = WORD.exec(toml) ?? []
    if (word === undefined) this.#mark(mark, toml.charAt(at + 1))
    else {
      this.#check(word.length, 'unquoted', 'characters in a word without quotes')
      this.#word(word)
    }
    return at + (word?.length ?? 1)
  }

  #mark(mark: string, next: string): void {
    const inner = this.#open.at(-1)
    if (mark === '\n') {
      this.#line++
      if (!inner) this.#expectEntry(this.#table)
    } else if (mark === '=') this.#reading = 'value'
    else if (mark === ',' && inner) this.#expectEntry(inner)
    else if (this.#reading === 'value' && (mark === '[' || mark === '{')) this.#openValue(mark === '[')
    else if (mark === '[' && !inner) {
      this.#reading = 'header'
      this.#key = this.#root
    } else if (mark === ']' && this.#reading === 'header') {
      this.#table = next === ']' ? this.#member(this.#key, this.#countEntry(this.#key)) : this.#key
      this.#reading = 'rest'
    } else if (mark === ']' || mark === '}') {
      this.#open.pop()
      this.#reading = 'rest'
    }
  }

  #word(word: string): void {
    if (this.#reading === 'value') this.#beginValue()
    else if (this.#reading !== 'rest') {
      // A header goes on in the latest table of a list.
      const { entries, members } = this.#key
      this.#key = this.#member((entries && members?.get(entries - 1)) || this.#key, word)
    }
  }

  #expectEntry(within: Outline): void {
    this.#key = within
    this.#reading = within.entries === undefined ? 'key' : 'value'
  }

  /** Gives the value's index, if it is in a list. */
  #beginValue(): number | undefined {
    this.#check(++this.#values, 'values', 'values')
    this.#reading = 'rest'
    return this.#key.entries === undefined ? undefined : this.#countEntry(this.#key)
  }

  #openValue(isList: boolean): void {
    const index = this.#beginValue()
    const opened = index === undefined ? this.#key : this.#member(this.#key, index)
    if (isList) opened.entries = 0
    this.#check(this.#open.push(opened), 'nesting', 'levels of nesting')
    this.#expectEntry(opened)
  }

  #countEntry(list: Outline): number {
    list.entries = (list.entries ?? 0) + 1
    this.#check(list.entries, 'listEntries', 'entries in one list')
    return list.entries - 1
  }

  #member(parent: Outline, key: PropertyKey): Outline {
    parent.members ??= new Map()
    const known = parent.members.get(key)
    if (known) return known
    const member = { line: this.#line, depth: parent.depth + 1 }
    this.#check(member.depth, 'nesting', 'levels of nesting')
    this.#check(++this.#keys, 'keys', 'keys and tables')
    parent.members.set(key, member)
    return member
  }

  #check(count: number, limit: keyof typeof TOML_LIMITS, what: string): void {
    if (count <= TOML_LIMITS[limit]) return
    throw new CodedError(
      'MANIFEST_INVALID',
      `${this.#file}, line ${this.#line}: it has more than the limit of ${TOML_LIMITS[limit]} ${what}.`,
    )
  }
}

function indexOrEnd(text: string, wanted: string, from: number): number {
  const at = text.indexOf(wanted, from)
  return at === -1 ? text.length : at
}

/** The position after the string that opens at `start`. */
function endOfString(toml: string, start: number): number {
  const quote = toml.charAt(start)
  const closing = toml.startsWith(quote.repeat(3), start) ? quote.repeat(3) : quote
  for (let at = start + closing.length; at < toml.length; at++) {
    const character = toml[at]
    if (character === '\\' && quote === '"') at++
    else if (character === quote && toml.startsWith(closing, at)) {
      // A multi-line string may end in one or two quotes of its own.
      const own =
        closing === quote ? 0 : Number(toml[at + 3] === quote) + Number(toml.startsWith(quote + quote, at + 3))
      return at + closing.length + own
    }
  }
  return toml.length
}
