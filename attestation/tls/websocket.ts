import { once } from 'node:events'
import type { WebSocket } from 'ws'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { type AttestedEndpoint, connectAttested } from './client.js'
import { type ConnectOptions, readTarget } from './client-options.js'

export type WebSocketOptions = Omit<ConnectOptions, 'http2'> & {
  /** The subprotocols to offer. */
  subprotocols?: readonly string[] | undefined
  /** For the opening request. */
  headers?: Readonly<Record<string, string>> | undefined
}

export type AttestedWebSocket = AttestedEndpoint & {
  /** An open socket of the `ws` package. Add its listeners before awaiting anything else. It never reconnects. */
  webSocket: WebSocket
}

/**
 * Opens a WebSocket to an enclave. Not even the opening request is sent before the checks pass.
 *
 * @example
 * const { webSocket } = await connectAttestedWebSocket('wss://203.0.113.7:8080/bids', { workloadId })
 * webSocket.on('message', (bid) => console.log(String(bid)))
 */
export async function connectAttestedWebSocket(
  url: string | URL,
  { subprotocols = [], headers, ...options }: WebSocketOptions = {},
): Promise<AttestedWebSocket> {
  const target = readTarget(String(url).replace(/^wss:/i, 'https:'))
  const { WebSocket } = await import('ws')
  const { socket, http2: _, ...endpoint } = await connectAttested(target.url, { ...options, http2: false })
  try {
    const webSocket = new WebSocket(target.url, [...subprotocols], {
      headers,
      createConnection: () => socket,
      handshakeTimeout: options.timeoutMs ?? 30_000,
    })
    // A message right behind the server's answer would otherwise be emitted before the caller can listen.
    await once(
      webSocket.once('open', () => webSocket.pause()),
      'open',
    )
    setImmediate(() => webSocket.resume())
    return { ...endpoint, webSocket }
  } catch (error) {
    socket.destroy()
    const message = `${target.label} passed, but opened no WebSocket: ${messageOf(error)}. Check the path.`
    throw new CodedError('WEBSOCKET_FAILED', message, { cause: error })
  }
}
