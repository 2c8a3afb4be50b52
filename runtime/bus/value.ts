// This entry leaves out cbor-x's optional native decoder.
import { Encoder } from 'cbor-x/encode'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { BUS_LIMITS } from './limits.js'

// Plain CBOR that any language reads. A decoded byte string is a view of its frame.
const codec = new Encoder({
  useRecords: false,
  mapsAsObjects: true,
  tagUint8Array: false,
  variableMapSize: true,
})

const MAJOR = { bytes: 2, text: 3, array: 4, map: 5, tag: 6, simple: 7 } as const
const BIGINT_TAGS = [2, 3]
/** false, true, null, undefined and the three float widths. */
const SIMPLE_VALUES = [20, 21, 22, 23, 25, 26, 27]

export function encodeValue(value: unknown): Uint8Array {
  let bytes: Uint8Array
  try {
    bytes = codec.encode(value)
  } catch (error) {
    throw invalid(`cannot be encoded (${messageOf(error)})`)
  }
  checkValue(bytes)
  return bytes
}

/** Takes only bytes that passed `checkValue`. */
export function decodeValue(bytes: Uint8Array): unknown {
  try {
    return codec.decode(bytes)
  } catch (error) {
    throw invalid(`cannot be decoded (${messageOf(error)})`)
  }
}

/**
 * Accepts exactly one plain CBOR item (RFC 8949) within the limits, in one pass and without building it. This stands
 * between modules and cbor-x, whose tags can make regular expressions, cycles and values far larger than their bytes.
 */
export function checkValue(bytes: Uint8Array): void {
  const outer: number[] = []
  let remaining = 1
  let items = 0
  let at = 0
  let isBigint = false
  for (;;) {
    if (remaining === 0) {
      const next = outer.pop()
      if (next === undefined) break
      remaining = next
      continue
    }
    if (++items > BUS_LIMITS.items) throw invalid(`has more than the limit of ${BUS_LIMITS.items} items`)
    const head = bytes[at++]
    if (head === undefined) throw invalid('ends early')
    const major = head >> 5
    const info = head & 31
    if (info > 27) throw invalid('has an item of indefinite length; use an array or a plain object')
    let argument = info
    if (info >= 24) {
      argument = 0
      for (let left = 1 << (info - 24); left > 0; left--) argument = argument * 256 + (bytes[at++] ?? 0)
    }
    if (isBigint && (major !== MAJOR.bytes || argument > BUS_LIMITS.bigintBytes)) {
      throw invalid(`has a bigint that is not a byte string within the limit of ${BUS_LIMITS.bigintBytes} bytes`)
    }
    isBigint = major === MAJOR.tag
    if (isBigint) {
      if (BIGINT_TAGS.includes(argument)) continue
      throw invalid(`has CBOR tag ${argument}; send plain data, with no Date, Map, Set, Error or class of its own`)
    }
    remaining--
    if (major === MAJOR.bytes || major === MAJOR.text) at += argument
    else if (major === MAJOR.array || major === MAJOR.map) {
      if (outer.push(remaining) > BUS_LIMITS.nesting) {
        throw invalid(`nests deeper than the limit of ${BUS_LIMITS.nesting}`)
      }
      remaining = major === MAJOR.map ? argument * 2 : argument
    } else if (major === MAJOR.simple && !SIMPLE_VALUES.includes(info)) throw invalid('has an unknown simple value')
  }
  if (at !== bytes.length) throw invalid(at > bytes.length ? 'ends early' : 'is followed by stray bytes')
}

function invalid(problem: string): CodedError {
  return new CodedError('BUS_VALUE_INVALID', `The value ${problem}.`)
}
