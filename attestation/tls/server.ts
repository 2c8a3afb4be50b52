import { constants } from 'node:crypto'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import { createSecureContext, TLSSocket } from 'node:tls'
import type { Attester } from '../attester.js'
import { CodedError, messageOf } from '../coded-error.js'
import { toPem } from '../x509/pem.js'
import { sourceOf } from './address.js'
import { readFrame, writeFrames } from './frames.js'
import { issueListenerCertificate } from './listener-certificate.js'
import {
  ATTESTED_ALPN,
  connectionBinding,
  decodeMessage,
  encodeMessage,
  MAX_MESSAGE_BYTES,
  NO_EVIDENCE,
  REDOUBT_ALPN,
} from './protocol.js'

/** A handshake lasts from `accept` to `onConnection`, and includes the wait for a quote. */
export type HandshakeLimits = { readonly timeoutMs: number; readonly overall: number; readonly perPeer: number }

const LIMITS: HandshakeLimits = { timeoutMs: 30_000, overall: 2048, perPeer: 256 }

export type AttestedServerOptions = {
  /** `control`, or `<module>.<listener>`. */
  readonly listener: string
  /** IP addresses and host names for the certificate. */
  readonly hosts: readonly string[]
  /** Without one, the server says that it has no evidence. */
  readonly attester: Attester | undefined
  /** Takes over a connection, positioned at its first application byte. */
  onConnection(socket: TLSSocket): void
  onRefused?(error: CodedError): void
  readonly limits?: Partial<HandshakeLimits>
}

export type AttestedServer = {
  /** PEM */
  readonly certificate: string
  accept(socket: Socket): void
  /** Ends the handshakes in progress and refuses new ones. Connections already handed over stay open. */
  close(): void
}

/** Ends attested TLS, and plain TLS for clients that pinned the certificate, on sockets that the caller accepts. */
export function createAttestedServer(options: AttestedServerOptions): AttestedServer {
  const { attester, onConnection, onRefused } = options
  const limits = { ...LIMITS, ...options.limits }
  const identity = issueListenerCertificate(options.listener, options.hosts)
  const certificate = toPem(identity.der)
  const secureContext = createSecureContext({
    key: identity.privateKey.export({ format: 'pem', type: 'pkcs8' }),
    cert: certificate,
    minVersion: 'TLSv1.3',
    // A resumed connection shows no certificate. Without tickets or a session store, there is nothing to resume.
    secureOptions: constants.SSL_OP_NO_TICKET,
  })
  const handshakes = new Set<TLSSocket>()
  const countByPeer = new Map<string, number>()
  let closed = false

  async function evidenceFrames(socket: TLSSocket, source: string, signal: AbortSignal): Promise<Buffer[]> {
    if (!attester) return [encodeMessage(NO_EVIDENCE)]
    const evidence = await attester.quote(connectionBinding(socket, identity.publicKey), source, signal)
    const message = encodeMessage({ type: 'dcap-tdx', evidence })
    return socket.alpnProtocol === REDOUBT_ALPN
      ? [message, Buffer.from(JSON.stringify(attester.attachments()))]
      : [message]
  }

  async function exchange(socket: TLSSocket, source: string, signal: AbortSignal): Promise<void> {
    // A client that stops sending before it has seen the evidence has left, and needs no quote.
    const left = (): void => void socket.destroy()
    socket.once('end', left)
    await once(socket, 'secure', { signal })
    const protocol = socket.alpnProtocol
    if (!protocol || !ATTESTED_ALPN.includes(protocol)) return void socket.off('end', left)
    const send = async (): Promise<void> => {
      const frames = await evidenceFrames(socket, source, signal)
      socket.off('end', left)
      await writeFrames(socket, ...frames)
    }
    // The client's message is read for its form only: evidence in it earns the client nothing.
    await Promise.all([send(), readFrame(socket, MAX_MESSAGE_BYTES).then(decodeMessage)])
  }

  async function handshake(raw: Socket, source: string): Promise<TLSSocket> {
    const socket = new TLSSocket(raw, { isServer: true, secureContext, ALPNProtocols: [...ATTESTED_ALPN, 'http/1.1'] })
    // Outside a tls.Server, Node reports a bad record only as `_tlsError`, and leaves the socket open.
    for (const event of ['error', '_tlsError']) socket.on(event, (error: Error) => socket.destroy(error))
    const over = new AbortController()
    const gone = (): void => over.abort()
    socket.once('close', gone)
    const timer = setTimeout(() => {
      const message = `The handshake with ${source} took more than the limit of ${limits.timeoutMs} ms.`
      socket.destroy(new CodedError('HANDSHAKE_TIMEOUT', message))
    }, limits.timeoutMs)
    handshakes.add(socket)
    countByPeer.set(source, (countByPeer.get(source) ?? 0) + 1)
    try {
      await exchange(socket, source, over.signal)
      if (socket.destroyed) throw new Error('the connection closed')
      return socket
    } catch (error) {
      const cause = socket.errored ?? (over.signal.aborted ? 'the connection closed' : error)
      socket.destroy()
      over.abort()
      throw cause
    } finally {
      clearTimeout(timer)
      socket.off('close', gone)
      handshakes.delete(socket)
      const others = (countByPeer.get(source) ?? 1) - 1
      if (others > 0) countByPeer.set(source, others)
      else countByPeer.delete(source)
    }
  }

  function limitReached(source: string): string | undefined {
    if ((countByPeer.get(source) ?? 0) >= limits.perPeer) return `${limits.perPeer} handshakes for one peer`
    return handshakes.size >= limits.overall ? `${limits.overall} handshakes overall` : undefined
  }

  function refuse(raw: Socket, source: string, error: unknown): void {
    raw.destroy()
    if (closed) return
    const message = `The handshake with ${source} failed: ${messageOf(error).trim()}`
    onRefused?.(error instanceof CodedError ? error : new CodedError('HANDSHAKE_FAILED', message, { cause: error }))
  }

  return {
    certificate,
    accept(raw) {
      raw.on('error', () => raw.destroy())
      if (closed || raw.destroyed) return void raw.destroy()
      const source = sourceOf(raw.remoteAddress)
      const limit = limitReached(source)
      if (limit) {
        const message = `A connection from ${source} was dropped at the limit of ${limit}.`
        return refuse(raw, source, new CodedError('HANDSHAKE_LIMIT', message))
      }
      raw.setNoDelay(true)
      handshake(raw, source)
        .then(onConnection)
        .catch((error) => refuse(raw, source, error))
    },
    close() {
      closed = true
      for (const socket of handshakes) socket.destroy()
    },
  }
}
