// A listener's handshakes and their limits. It holds no verifier, so a host that checks no clients loads none.

import type { Socket } from 'node:net'
import type { TLSSocket } from 'node:tls'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { ConnectionBudget } from '../../base/connection-budget.js'
import { RefusalError } from '../errors.js'
import type { Verifier } from '../verifier.js'
import { sourceOf } from './address.js'
import { type Peer, setPeer } from './peer.js'
import { type HandshakeOptions, ServerHandshakes } from './server-handshake.js'

/** A handshake lasts from `accept` to `onConnection`, and includes the wait for a quote. */
export type HandshakeLimits = { readonly timeoutMs: number; readonly overall: number; readonly perPeer: number }

const LIMITS: HandshakeLimits = { timeoutMs: 30_000, overall: 2048, perPeer: 256 }

export type ListenerOptions = HandshakeOptions & {
  /** Takes over a connection, positioned at its first application byte. */
  onConnection(socket: TLSSocket, peer: Peer): void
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

export function createListener(options: ListenerOptions, clients?: Verifier): AttestedServer {
  const { onConnection, onRefused } = options
  const limits = { ...LIMITS, ...options.limits }
  const protocol = new ServerHandshakes(options, clients)
  const handshakes = new ConnectionBudget(limits.overall, limits.perPeer)
  let closed = false

  async function handshake(raw: Socket, source: string): Promise<[TLSSocket, Peer]> {
    const over = new AbortController()
    const { socket, done } = protocol.start(raw, source, over.signal)
    // Outside a tls.Server, Node reports a bad record only as `_tlsError`, and leaves the socket open.
    for (const event of ['error', '_tlsError']) socket.on(event, (error: Error) => socket.destroy(error))
    const gone = (): void => over.abort()
    socket.once('close', gone)
    const timer = setTimeout(() => {
      const message = `The handshake with ${source} took more than the limit of ${limits.timeoutMs} ms.`
      socket.destroy(new CodedError('HANDSHAKE_TIMEOUT', message))
    }, limits.timeoutMs)
    handshakes.admit(raw, source, (limit) => {
      const named =
        limit === 'source' ? `${limits.perPeer} handshakes for one peer` : `${limits.overall} handshakes overall`
      const message = `A handshake with ${source} gave way to a newer one at the limit of ${named}.`
      socket.destroy(new CodedError('HANDSHAKE_LIMIT', message))
    })
    try {
      const peer = await done
      if (socket.destroyed) throw new Error('the connection closed')
      setPeer(socket, peer)
      return [socket, peer]
    } catch (error) {
      const broken = socket.errored ?? (over.signal.aborted ? 'the connection closed' : error)
      const cause = error instanceof RefusalError ? error : broken
      socket.destroy()
      over.abort()
      throw cause
    } finally {
      clearTimeout(timer)
      socket.off('close', gone)
      handshakes.forget(raw)
    }
  }

  function refuse(raw: Socket, source: string, error: unknown): void {
    raw.destroy()
    if (closed) return
    const message = `The handshake with ${source} failed: ${messageOf(error).trim()}`
    onRefused?.(error instanceof CodedError ? error : new CodedError('HANDSHAKE_FAILED', message, { cause: error }))
  }

  return {
    certificate: protocol.certificate,
    accept(raw) {
      raw.on('error', () => raw.destroy())
      if (closed || raw.destroyed) return void raw.destroy()
      const source = sourceOf(raw.remoteAddress)
      raw.setNoDelay(true)
      handshake(raw, source)
        .then((connection) => onConnection(...connection))
        .catch((error) => refuse(raw, source, error))
    },
    close() {
      closed = true
      handshakes.destroyAll()
    },
  }
}
