// What the ALPN name selects, and how evidence is tied to a connection in Flashbots' post-handshake protocol.
import type { TLSSocket } from 'node:tls'
import type { Binding } from '../binding.js'

/** Flashbots' two generations: evidence in a message after the handshake, or in the certificate. */
export const PROTOCOLS = ['post-handshake', 'certificate'] as const
export type Protocol = (typeof PROTOCOLS)[number]

/** What follows the TLS handshake. */
export type Dialect = {
  /** Each side sends a message with its evidence. */
  readonly messages: boolean
  /** Ours: the logs and the collateral come in a frame of their own. */
  readonly attachments: boolean
  readonly http2: boolean
}

const PLAIN: Dialect = { messages: false, attachments: false, http2: false }

/** In a server's order of preference. */
const DIALECTS = new Map<string, Dialect>([
  ['redoubt-ratls/1+h2', { messages: true, attachments: true, http2: true }],
  ['redoubt-ratls/1', { messages: true, attachments: true, http2: false }],
  ['flashbots-ratls/1+h2', { messages: true, attachments: false, http2: true }],
  ['flashbots-ratls/1+http/1.1', { messages: true, attachments: false, http2: false }],
  ['flashbots-ratls/1', { messages: true, attachments: false, http2: false }],
  ['redoubt-atls/1+h2', { messages: false, attachments: true, http2: true }],
  ['redoubt-atls/1', { messages: false, attachments: true, http2: false }],
  ['h2', { ...PLAIN, http2: true }],
  ['http/1.1', PLAIN],
])

/** The names to offer for one protocol, or for all. */
export function alpnNames(http2: boolean, protocol?: Protocol): string[] {
  return [...DIALECTS]
    .filter(([, dialect]) => http2 || !dialect.http2)
    .filter(([, { messages }]) => protocol === undefined || messages === (protocol === 'post-handshake'))
    .map(([name]) => name)
}

export function dialectOf({ alpnProtocol }: TLSSocket): Dialect {
  return DIALECTS.get(alpnProtocol || '') ?? PLAIN
}

/**
 * The exporter (RFC 9266) ties a quote to one connection. It is the same at both ends, so the sender's key goes in as
 * well, or a quote could be reflected to the side that made it. Only a client may be without a key.
 */
export function connectionBinding(socket: TLSSocket, publicKey: Uint8Array | null): Binding {
  // In TLS 1.3, an empty context and none at all give the same bytes.
  const exporter = socket.exportKeyingMaterial(32, 'EXPORTER-Channel-Binding', Buffer.alloc(0))
  return { kind: 'tls', publicKey, exporter }
}
