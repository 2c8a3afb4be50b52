// The one message that each side sends in the post-handshake protocol, in SCALE. Flashbots has had two layouts.
import { Cursor, uintLE } from '../../base/binary.js'
import { Malformed } from '../../base/malformed.js'
import { parseAs } from '../errors.js'

export const MAX_MESSAGE_BYTES = 64 * 1024

/** 1 is that of attested-tls-proxy 1.x; 2 is that of the attested-tls library since mid-2026. */
export type MessageLayout = 1 | 2

/** `type` is always as layout 1 spells it. */
export type Message = { readonly type: string; readonly evidence: Uint8Array }

export const NO_EVIDENCE: Message = { type: 'none', evidence: new Uint8Array() }

const OPTION = { none: 0, some: 1 } as const
const DCAP = { 1: 'dcap-tdx', 2: 'self-hosted-tdx' } as const
/** The machine's RAM and number of disks, and three ACPI hashes. They are unsigned hints for predicting registers. */
const HINT_BYTES = { machine: 8 + 4, acpi: 3 * 48 } as const

export function encodeMessage({ type, evidence }: Message, layout: MessageLayout = 1): Buffer {
  if (layout === 1) return Buffer.concat([field(Buffer.from(type)), field(evidence)])
  if (type === NO_EVIDENCE.type) return Buffer.of(OPTION.none)
  return Buffer.concat([
    Buffer.of(OPTION.some),
    field(evidence),
    field(Buffer.from(type === DCAP[1] ? DCAP[2] : type)),
    Buffer.alloc(HINT_BYTES.machine),
    Buffer.of(OPTION.none),
  ])
}

/** Layout 2 starts with 0 or 1. In layout 1, those would start a type name of no or of more than 63 characters. */
export function decodeMessage(bytes: Buffer): Message & { readonly layout: MessageLayout } {
  return parseAs('FRAME_MALFORMED', "The peer's attestation message", () => {
    const cursor = new Cursor(bytes)
    const layout = bytes[0] === OPTION.none || bytes[0] === OPTION.some ? 2 : 1
    const message = layout === 1 ? readLayout1(cursor) : readLayout2(cursor)
    cursor.end('the message')
    return { ...message, layout }
  })
}

function readLayout1(cursor: Cursor): Message {
  return { type: readType(cursor), evidence: readField(cursor, 'the evidence') }
}

function readLayout2(cursor: Cursor): Message {
  if (!readOption(cursor, 'the evidence')) return NO_EVIDENCE
  const evidence = readField(cursor, 'the evidence')
  const type = readType(cursor)
  cursor.take(HINT_BYTES.machine, "the machine's size")
  if (readOption(cursor, 'the ACPI hashes')) cursor.take(HINT_BYTES.acpi, 'the ACPI hashes')
  return { type: type === DCAP[2] ? DCAP[1] : type, evidence }
}

function readOption(cursor: Cursor, what: string): boolean {
  const tag = cursor.uint(1, what)
  if (tag > OPTION.some) throw new Malformed(`the byte before ${what} is ${tag}, not 0 or 1`)
  return tag === OPTION.some
}

function readType(cursor: Cursor): string {
  const type = readField(cursor, 'the type').toString('latin1')
  if (!/^[\x21-\x7e]+$/.test(type)) throw new Malformed('its type is not a name')
  return type
}

function field(bytes: Uint8Array): Buffer {
  return Buffer.concat([compact(bytes.length), bytes])
}

function compact(length: number): Buffer {
  if (length < 1 << 6) return uintLE(1, length * 4)
  return length < 1 << 14 ? uintLE(2, length * 4 + 1) : uintLE(4, length * 4 + 2)
}

function readField(cursor: Cursor, what: string): Buffer {
  const first = cursor.take(1, what)
  const mode = first.readUInt8() & 3
  if (mode === 3) throw new Malformed(`the length of ${what} is out of range`)
  const prefix = Buffer.concat([first, cursor.take(2 ** mode - 1, what)])
  const length = prefix.readUIntLE(0, prefix.length) >>> 2
  if (compact(length).length !== prefix.length) throw new Malformed(`the length of ${what} is not in its shortest form`)
  return cursor.take(length, what)
}
