import { CodedError } from '../../base/coded-error.js'
import { LengthPrefixedReader, PREFIX_BYTES } from '../../base/length-prefixed.js'
import { BUS_LIMITS } from './limits.js'
import { checkValue, encodeValue } from './value.js'

/** `call`, `open`, `cancel` and `credit` come from a caller; `reply`, `error` and `item` from a service. */
export const Kind = { call: 1, open: 2, cancel: 3, credit: 4, reply: 5, error: 6, item: 7 } as const

export type Address = { readonly context: number; readonly port: number }

/** On the wire: a big-endian u32 length, then these six fields as a CBOR array. */
export type Frame = {
  readonly kind: number
  /** Ties the frames of one call or stream together. */
  readonly id: number
  /** In a call or open: where it goes when sent, and who sent it when delivered. */
  readonly context: number
  readonly port: number
  /** In a call, the milliseconds that the caller will wait (0 for no limit). In a credit, a number of items. */
  readonly amount: number
  /** One CBOR item, left encoded so that the host can forward it as it is. */
  readonly payload: Uint8Array
}

const ARRAY_OF_SIX = 0x86
const UINT8 = 0x18
const UINT32 = 0x1a
/** The array's head, and five numbers at their full width. */
const HEADER_BYTES = 1 + 5 * 5
const MAX_PAYLOAD_BYTES = BUS_LIMITS.frameBytes - HEADER_BYTES
const NULL_PAYLOAD = Uint8Array.of(0xf6)

/** A frame that belongs to a call or stream already under way, and so needs no address. */
export function follow(kind: number, id: number, payload: Uint8Array = NULL_PAYLOAD, amount = 0): Frame {
  return { kind, id, context: 0, port: 0, amount, payload }
}

export function errorFrame(id: number, code: string, message: string): Frame {
  return follow(Kind.error, id, encodeValue({ code, message }))
}

export function encodePayload(value: unknown): Uint8Array {
  const payload = encodeValue(value)
  if (payload.length > MAX_PAYLOAD_BYTES) throw tooLarge(payload.length + HEADER_BYTES)
  return payload
}

/** Writes a big-endian u32 and returns where it ends. */
function putUint32(bytes: Buffer, at: number, value: number): number {
  bytes[at] = value >>> 24
  bytes[at + 1] = value >>> 16
  bytes[at + 2] = value >>> 8
  bytes[at + 3] = value
  return at + 4
}

export function encodeFrame({ kind, id, context, port, amount, payload }: Frame): Buffer {
  const bytes = Buffer.allocUnsafe(PREFIX_BYTES + HEADER_BYTES + payload.length)
  let at = putUint32(bytes, 0, bytes.length - PREFIX_BYTES)
  bytes[at++] = ARRAY_OF_SIX
  for (const number of [kind, id, context, port, amount]) {
    bytes[at] = UINT32
    at = putUint32(bytes, at + 1, number)
  }
  bytes.set(payload, at)
  return bytes
}

/** From what follows the length. */
export function decodeFrame(bytes: Buffer, start: number, end: number): Frame {
  let at = start
  if (at === end || bytes[at++] !== ARRAY_OF_SIX) throw malformed('is not a CBOR array of six items')
  const number = (): number => {
    const head = bytes[at++] ?? 0
    if (head > UINT32) throw malformed('has a header field that is not a 32-bit number')
    let value = head < UINT8 ? head : 0
    for (let left = head < UINT8 ? 0 : 1 << (head - UINT8); left > 0; left--) value = value * 256 + (bytes[at++] ?? 0)
    if (at > end) throw malformed('ends inside its header')
    return value
  }
  const frame = {
    kind: number(),
    id: number(),
    context: number(),
    port: number(),
    amount: number(),
    payload: bytes.subarray(at, end),
  }
  if (frame.kind < Kind.call || frame.kind > Kind.item) throw malformed(`has the unknown kind ${frame.kind}`)
  // Forwarding rewrites the header at its full width, and the result has to fit too.
  if (frame.payload.length > MAX_PAYLOAD_BYTES) throw tooLarge(frame.payload.length + HEADER_BYTES)
  checkValue(frame.payload)
  return frame
}

/** Cuts a byte stream into checked frames. After it has thrown, the stream is of no further use. */
export class FrameReader {
  readonly #bodies = new LengthPrefixedReader(BUS_LIMITS.frameBytes, tooLarge, BUS_LIMITS.frameBytes)

  push(chunk: Buffer): void {
    this.#bodies.push(chunk)
  }

  /** The next frame, or undefined until more bytes come. */
  next(): Frame | undefined {
    return this.#bodies.nextWith(decodeFrame)
  }
}

function malformed(problem: string): CodedError {
  return new CodedError('BUS_FRAME_INVALID', `The frame ${problem}.`)
}

function tooLarge(bytes: number): CodedError {
  return new CodedError('BUS_FRAME_TOO_LARGE', `The frame has ${bytes} bytes; the limit is ${BUS_LIMITS.frameBytes}.`)
}
