// Evidence as people have it: pasted, wrapped, or saved by a tool that writes text.

import { asBuffer, parseHex } from '../base/bytes.js'
import { fieldOf } from '../base/fields.js'
import { Malformed, parseJson } from '../base/malformed.js'
import { decodeText } from '../base/text.js'

/** Bytes, or a JSON object. Text of any other kind is refused. */
export type Decoded = Buffer | Record<string, unknown>

export function decodeInput(input: Uint8Array | string): Decoded {
  const text = typeof input === 'string' ? input : asText(input)
  return text === undefined ? asBuffer(input as Uint8Array) : decodeString(text.trim())
}

/**
 * Every binary form has a character below U+0020 among its first bytes, also when read as UTF-16. JSON escapes exactly
 * those, and may hold any other control character as it is.
 */
function asText(bytes: Uint8Array): string | undefined {
  const [first = 0x20, second] = bytes
  if (first > 0 && first < 9 && second !== undefined) return undefined
  try {
    const text = decodeText(bytes, 'The evidence')
    return /[^\t\n -\uffff]/.test(text.slice(0, 1024)) ? undefined : text
  } catch {
    return undefined
  }
}

function decodeString(text: string): Decoded {
  if (text === '') throw new Malformed('it is empty')
  if (!/^[[{"]/.test(text)) return unwrap(decodeDigits(text))
  const value = parseJson(text)
  if (typeof value === 'string') return decodeString(value.trim())
  // `JSON.stringify` writes a Buffer as `{ type, data }`.
  const list = fieldOf(value, 'type') === 'Buffer' ? fieldOf(value, 'data') : value
  if (!Array.isArray(list)) return value as Record<string, unknown>
  if (list.every((byte) => Number.isInteger(byte) && byte >= 0 && byte <= 255)) return unwrap(Buffer.from(list))
  if (list.some((entry) => fieldOf(entry, 'attestation_type') !== undefined))
    throw new Malformed("it is a Flashbots list of accepted images, which goes to verify's --policy")
  throw new Malformed('it is a JSON list that is not of bytes, and not one object')
}

/** Azure's evidence is a JSON document, and gets encoded as a quote does. */
function unwrap(bytes: Buffer): Decoded {
  const text = bytes[0] === 0x7b ? asText(bytes) : undefined
  return text === undefined ? bytes : (parseJson(text) as Record<string, unknown>)
}

/** Hex or either kind of base64, with any wrapping. */
export function decodeDigits(text: string): Buffer {
  const digits = text.replace(/\s+/g, '')
  const hex = parseHex(digits)
  if (hex) return hex
  if (/^(0x)?[0-9a-f]+$/i.test(digits))
    throw new Malformed('it is hex with an odd number of digits, so it may be truncated')
  const stray = (
    /^0x/i.test(digits) ? /[^0-9a-f]/i.exec(digits.slice(2)) : /[^\w+/-]/.exec(digits.replace(/={1,2}$/, ''))
  )?.[0]
  if (stray === undefined) return Buffer.from(digits, 'base64')
  throw new Malformed(`it is text, but not hex, base64 or JSON: it has the character ${JSON.stringify(stray)}`)
}
