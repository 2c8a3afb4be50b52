import type { Server as HttpServer } from 'node:http'
import type { Server, Socket } from 'node:net'
import { CodedError } from '../../attestation/coded-error.js'
import type { Grants } from '../../attestation/module-events.js'
import type { ConnectionOffer } from '../bus/protocol.js'
import type { Network } from '../module/index.js'
import type { CallHost } from './bus.js'
import { socketReceiver } from './socket-receiver.js'

type Acceptor = Server | ((socket: Socket) => void)

/** The module's side of its network grants. The host opens every socket and hands it over. */
export class GuestNetwork {
  readonly #callHost: CallHost
  readonly #take: (ticket: number) => Promise<Socket>
  readonly #acceptors = new Map<string, Acceptor>()
  /** The connections of HTTP servers, which can tell a request under way from an idle connection. */
  readonly #httpSockets = new Set<Socket>()

  constructor(callHost: CallHost, runtimeFolder: string) {
    this.#callHost = callHost
    this.#take = socketReceiver(runtimeFolder)
  }

  forModule(grants: Grants): Network {
    return {
      connect: async (target) => this.#take(await this.#callHost<number>('connect', target)),
      listen: (listener, acceptor) => {
        if (!Object.hasOwn(grants.listen, listener)) {
          throw new CodedError(
            'LISTEN_NOT_GRANTED',
            `This module has no listener "${listener}". Add listen.${listener}.`,
          )
        }
        this.#acceptors.set(listener, acceptor)
        // An HTTP server begins to track its connections, and to time out slow requests, on this event.
        if (typeof acceptor !== 'function') acceptor.emit('listening')
      },
    }
  }

  async accept({ listener, ticket, remoteAddress, remotePort }: ConnectionOffer): Promise<void> {
    const socket = await this.#take(ticket)
    const acceptor = this.#acceptors.get(listener)
    if (!acceptor) return void socket.destroy()
    // Behind attested TLS the socket's own peer is the host.
    Object.defineProperties(socket, { remoteAddress: { value: remoteAddress }, remotePort: { value: remotePort } })
    // A peer that resets its connection must not be able to crash a module that forgot to listen for errors.
    socket.on('error', () => {})
    if (typeof acceptor === 'function') return void acceptor(socket)
    socket.allowHalfOpen = (acceptor as { allowHalfOpen?: boolean }).allowHalfOpen ?? false
    if ('closeIdleConnections' in acceptor) {
      this.#httpSockets.add(socket.setNoDelay().once('close', () => this.#httpSockets.delete(socket)))
    }
    acceptor.emit('connection', socket)
  }

  /** Closes HTTP connections that are between requests, and counts those that are in one. */
  closeIdle(): number {
    for (const acceptor of this.#acceptors.values()) (acceptor as Partial<HttpServer>).closeIdleConnections?.()
    return [...this.#httpSockets].filter((socket) => socket.bytesRead > 0).length
  }
}
