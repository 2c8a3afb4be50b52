// RFC 8949, limited to what the Nitro Secure Module writes, so that no two decoders can read one input differently.
import { type DecodeOptions, decodeFirst, type Token, Tokenizer, Type } from 'cborg'
import { messageOf } from '../../base/coded-error.js'
import { Malformed, printable } from '../../base/malformed.js'

const MAX_CBOR_DEPTH = 4

const OPTIONS: DecodeOptions = {
  useMaps: true,
  rejectDuplicateMapKeys: true,
  // The module has written its payload as an indefinite-length map since December 2025.
  allowIndefinite: true,
  allowUndefined: false,
  allowBigInt: false,
  strictUtf8: true,
}

const KEY_TYPES = [Type.string, Type.uint, Type.negint]

/** An array or map that is still being read. A map has two items for each entry. */
type Open = { readonly isMap: boolean; readonly items: number; read: number }

/** Sees each token before the decoder, which recurses without limit and compares only simple keys by value. */
class GuardedTokenizer extends Tokenizer {
  readonly #open: Open[] = []

  override next(): Token {
    const token = super.next()
    if (token.type === Type.break) this.#open.pop()
    else this.#admit(token)
    for (let last = this.#open.at(-1); last && last.read === last.items; last = this.#open.at(-1)) this.#open.pop()
    return token
  }

  #admit({ type, value }: Token): void {
    if (type === Type.float || type === Type.tag) throw new Malformed(`it holds a CBOR ${type.name}`)
    const parent = this.#open.at(-1)
    if (parent?.isMap && parent.read % 2 === 0 && !KEY_TYPES.includes(type)) {
      throw new Malformed('a CBOR map has a key that is neither text nor an integer')
    }
    if (parent) parent.read++
    if (type !== Type.array && type !== Type.map) return
    if (this.#open.length === MAX_CBOR_DEPTH) {
      throw new Malformed(`it nests deeper than the limit of ${MAX_CBOR_DEPTH} levels`)
    }
    const isMap = type === Type.map
    this.#open.push({ isMap, items: isMap ? 2 * value : value, read: 0 })
  }
}

/** The one item that fills `bytes`. Maps come as `Map`. `what` names the item in the error. */
export function decodeCbor(bytes: Uint8Array, what: string): unknown {
  const [value, rest] = decodeItem(bytes, what)
  if (rest.length > 0) throw new Malformed(`${rest.length} trailing bytes follow ${what}`)
  return value
}

function decodeItem({ buffer, byteOffset, length }: Uint8Array, what: string): [unknown, Uint8Array] {
  const bytes = new Uint8Array(buffer, byteOffset, length)
  try {
    return decodeFirst(bytes, { ...OPTIONS, tokenizer: new GuardedTokenizer(bytes, OPTIONS) })
  } catch (error) {
    if (error instanceof Malformed) throw error
    const reason = printable(messageOf(error).replace(/^CBOR decode error: /, ''))
    const repeated = /^found repeat map key (.*)/.exec(reason)
    if (repeated) throw new Malformed(`${what} has the duplicate key ${repeated[1]}`)
    if (/not enough|did not find any content/.test(reason)) throw new Malformed(`it is truncated in ${what}`)
    throw new Malformed(`${what} is not valid CBOR (${reason})`)
  }
}

/** A decoded map as a plain object, for a schema to read. Only text keys are kept. Anything else is given back. */
export function asObject(value: unknown): unknown {
  return value instanceof Map ? Object.fromEntries([...value].filter(([key]) => typeof key === 'string')) : value
}
