import { createHash } from 'node:crypto'

/** Lower-case hex with `0x`: how every result shows bytes. */
export type Hex = `0x${string}`

/** The same memory as a Buffer. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}

/** Bytes as lower-case hex with `0x`. */
export function toHex(bytes: Uint8Array): Hex {
  return `0x${asBuffer(bytes).toString('hex')}`
}

/** Reads hex in either case, with or without `0x`. Gives undefined for anything else, or for another `length`. */
export function parseHex(text: string, length?: number): Buffer | undefined {
  const digits = text.replace(/^0x/i, '')
  if (digits.length % 2 !== 0 || /[^0-9a-fA-F]/.test(digits)) return undefined
  return length === undefined || digits.length === length * 2 ? Buffer.from(digits, 'hex') : undefined
}

function digest(algorithm: string, parts: readonly (Uint8Array | string)[]): Buffer {
  const hash = createHash(algorithm)
  for (const part of parts) hash.update(part)
  return hash.digest()
}

export function sha256(...parts: (Uint8Array | string)[]): Buffer {
  return digest('sha256', parts)
}

export function sha384(...parts: (Uint8Array | string)[]): Buffer {
  return digest('sha384', parts)
}

export function isZero(bytes: Uint8Array): boolean {
  return bytes.every((byte) => byte === 0)
}

/** For hex that a schema or a type has already vouched for. */
export function fromHex(hex: Hex): Buffer {
  return Buffer.from(hex.slice(2), 'hex')
}
