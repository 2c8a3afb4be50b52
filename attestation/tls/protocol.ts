// Flashbots' post-handshake protocol (attested-tls-proxy 1.x): after TLS 1.3, each side sends one message.
import type { TLSSocket } from 'node:tls'
import { Cursor, uintLE } from '../binary.js'
import type { Binding } from '../binding.js'
import { Malformed, parseAs } from '../malformed.js'

/** Flashbots' exchange, with one more frame from the server: the logs and the collateral. */
export const REDOUBT_ALPN = 'redoubt-ratls/1'

/** In order of preference. HTTP/1.1, or whatever the listener speaks, follows each. */
export const ATTESTED_ALPN: readonly string[] = [REDOUBT_ALPN, 'flashbots-ratls/1+http/1.1', 'flashbots-ratls/1']

export const MAX_MESSAGE_BYTES = 64 * 1024

export type Message = { readonly type: string; readonly evidence: Uint8Array }

export const NO_EVIDENCE: Message = { type: 'none', evidence: new Uint8Array() }

/** The types whose evidence is a raw TDX quote. */
export const TDX_TYPES = ['dcap-tdx', 'gcp-tdx', 'qemu-tdx'] as const

/**
 * The exporter (RFC 9266) ties a quote to one connection. It is the same at both ends, so the sender's key goes in as
 * well, or a quote could be reflected to the side that made it.
 */
export function connectionBinding(socket: TLSSocket, publicKey: Uint8Array): Binding {
  // In TLS 1.3, an empty context and none at all give the same bytes.
  const exporter = socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding', Buffer.alloc(0))
  return { kind: 'tls', publicKey, exporter }
}

/** SCALE: the type and the evidence, each after its length in compact form. */
export function encodeMessage({ type, evidence }: Message): Buffer {
  return Buffer.concat([Buffer.from(type), evidence].flatMap((field) => [compact(field.length), field]))
}

export function decodeMessage(bytes: Buffer): Message {
  return parseAs('FRAME_MALFORMED', "The peer's attestation message", () => {
    const cursor = new Cursor(bytes)
    const type = readField(cursor, 'the type').toString('latin1')
    if (!/^[\x21-\x7e]+$/.test(type)) throw new Malformed('its type is not a name')
    const evidence = readField(cursor, 'the evidence')
    cursor.end('the evidence')
    return { type, evidence }
  })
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
