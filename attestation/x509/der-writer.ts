import { TAG } from './der.js'

export function element(tag: number, ...parts: Uint8Array[]): Buffer {
  const content = Buffer.concat(parts)
  const digits = bigEndian(content.length)
  const length = content.length < 0x80 ? digits : [0x80 + digits.length, ...digits]
  return Buffer.concat([Buffer.from([tag, ...length]), content])
}

function bigEndian(value: number): number[] {
  return value < 0x100 ? [value] : [...bigEndian(value >>> 8), value & 0xff]
}

export const TRUE = element(TAG.boolean, Buffer.of(0xff))

export function sequence(...parts: Uint8Array[]): Buffer {
  return element(TAG.sequence, ...parts)
}

export function integer(value: number): Buffer {
  const digits = Buffer.from(bigEndian(value))
  return element(TAG.integer, Buffer.alloc(digits.readInt8() < 0 ? 1 : 0), digits)
}

/** Takes what `oid` gives. */
export function objectId(id: string): Buffer {
  return element(TAG.oid, Buffer.from(id, 'hex'))
}

export function octets(bytes: Uint8Array): Buffer {
  return element(TAG.octetString, bytes)
}

export function bits(bytes: Uint8Array, unused = 0): Buffer {
  return element(TAG.bitString, Buffer.of(unused), bytes)
}

export function time(milliseconds: number): Buffer {
  const text = new Date(milliseconds).toISOString().replace(/[-:T]|\.\d+/g, '')
  return text < '2050'
    ? element(TAG.utcTime, Buffer.from(text.slice(2)))
    : element(TAG.generalizedTime, Buffer.from(text))
}
