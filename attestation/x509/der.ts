// ITU-T X.690, as far as certificates and CRLs need it. One level is read at a time, so input cannot cause recursion.
import { Malformed } from '../../base/malformed.js'

export const TAG = {
  boolean: 0x01,
  integer: 0x02,
  bitString: 0x03,
  octetString: 0x04,
  null: 0x05,
  oid: 0x06,
  enumerated: 0x0a,
  utf8String: 0x0c,
  utcTime: 0x17,
  generalizedTime: 0x18,
  sequence: 0x30,
  set: 0x31,
  explicit0: 0xa0,
  explicit3: 0xa3,
} as const

export type Element = {
  readonly tag: number
  /** Tag, length and content. */
  readonly bytes: Buffer
  readonly content: Buffer
}

function readElement(bytes: Buffer, start: number): Element {
  const tag = bytes[start]
  let length = bytes[start + 1]
  if (tag === undefined || length === undefined) throw new Malformed('a DER element is cut short')
  if ((tag & 0x1f) === 0x1f) throw new Malformed('a DER tag has more than one byte')
  let offset = start + 2
  if (length >= 0x80) {
    const size = length - 0x80
    if (size < 1 || size > 3 || offset + size > bytes.length) throw new Malformed('a DER length is out of range')
    length = bytes.readUIntBE(offset, size)
    if (length < 0x80 || bytes[offset] === 0) throw new Malformed('a DER length is not in its shortest form')
    offset += size
  }
  const end = offset + length
  if (end > bytes.length) throw new Malformed('a DER element is cut short')
  return { tag, bytes: bytes.subarray(start, end), content: bytes.subarray(offset, end) }
}

/** The one element that fills `bytes`. */
export function readDer(bytes: Buffer): Element {
  const element = readElement(bytes, 0)
  if (element.bytes.length !== bytes.length) throw new Malformed('stray bytes follow the DER element')
  return element
}

export function tagged(element: Element | undefined, tag: number): Element {
  if (element?.tag === tag) return element
  const found = element ? `tag 0x${element.tag.toString(16)}` : 'nothing'
  throw new Malformed(`it has ${found} where DER tag 0x${tag.toString(16)} belongs`)
}

export function children(element: Element | undefined, tag: number = TAG.sequence): Element[] {
  const { content } = tagged(element, tag)
  const list: Element[] = []
  for (let offset = 0; offset < content.length; ) {
    const child = readElement(content, offset)
    list.push(child)
    offset += child.bytes.length
  }
  return list
}

/** An object identifier as the hex of its content, which is all that comparing one needs. */
export function readOid(element: Element | undefined): string {
  return tagged(element, TAG.oid).content.toString('hex')
}

/** Turns dotted notation into what `readOid` gives. */
export function oid(dotted: string): string {
  const [first = 0, second = 0, ...rest] = dotted.split('.').map(Number)
  const bytes = [first * 40 + second, ...rest].flatMap((arc) => {
    const digits = [arc & 0x7f]
    for (let high = arc >>> 7; high > 0; high >>>= 7) digits.unshift((high & 0x7f) | 0x80)
    return digits
  })
  return Buffer.from(bytes).toString('hex')
}

export function readSmallInteger(element: Element | undefined): number {
  const { content } = tagged(element, TAG.integer)
  if (content.length < 1 || content.length > 4 || content.readInt8() < 0) {
    throw new Malformed('an integer is out of range')
  }
  return content.readUIntBE(0, content.length)
}

export function readBoolean(element: Element | undefined): boolean {
  const { content } = tagged(element, TAG.boolean)
  if (content.length !== 1) throw new Malformed('a boolean is not one byte')
  return content[0] !== 0
}

/** A bit string of whole bytes: a key or a signature. */
export function readBits(element: Element | undefined): Buffer {
  const { content } = tagged(element, TAG.bitString)
  if (content[0] !== 0) throw new Malformed('a key or signature is not a whole number of bytes')
  return content.subarray(1)
}

/** Milliseconds since 1970. RFC 5280, 4.1.2.5: two-digit years run from 1950 to 2049. */
export function readTime(element: Element | undefined): number {
  const short = element?.tag === TAG.utcTime
  const text = tagged(element, short ? TAG.utcTime : TAG.generalizedTime).content.toString('latin1')
  const century = text < '50' ? '20' : '19'
  const parts = /^(\d{4})(\d\d)(\d\d)(\d\d)(\d\d)(\d\d)Z$/.exec(short ? century + text : text)
  const time = parts ? Date.parse(`${parts.slice(1, 4).join('-')}T${parts.slice(4).join(':')}Z`) : Number.NaN
  if (Number.isNaN(time)) throw new Malformed('a date is not valid')
  return time
}
