import type { EventEmitter } from 'node:events'
import type { Server as HttpServer, IncomingMessage, ServerResponse } from 'node:http'
import type { Http2Session } from 'node:http2'
import type { Server, Socket } from 'node:net'
import { join } from 'node:path'
import type { Grants } from '../../attestation/module-events.js'
import { sourceOf } from '../../attestation/tls/address.js'
import { peerOf, setPeer } from '../../attestation/tls/peer.js'
import { guardPeerHeaders, isHttp2Server } from '../../attestation/tls/peer-headers.js'
import { CodedError } from '../../base/coded-error.js'
import { ConnectionBudget, connectionsWithin, openFileLimit } from '../../base/connection-budget.js'
import { type ConnectionOffer, PEERS_LISTENER } from '../bus/protocol.js'
import type { Network } from '../module/index.js'
import { GUEST_FILES } from '../sandbox/launch-plan.js'
import { loadKernel, words } from '../sandbox/syscalls.js'
import type { CallHost } from './bus.js'
import { explainDenials } from './denials.js'
import { connectThrough } from './ordinary-sockets.js'
import { type SocketReceiver, socketReceiver } from './socket-receiver.js'

const RLIMIT_NOFILE = 7

type Acceptor = Server | ((socket: Socket) => void)

/** The module's side of its network grants. The host opens every socket and hands it over. */
export class GuestNetwork {
  readonly #callHost: CallHost
  readonly #receiver: SocketReceiver
  readonly #acceptors = new Map<string, { readonly usual: Acceptor; readonly http2: Acceptor }>()
  readonly #prepared = new WeakSet<EventEmitter>()
  /** The connections of HTTP servers, which can tell a request under way from an idle connection. */
  readonly #httpSockets = new Set<Socket>()
  readonly #sessions = new Set<Http2Session>()
  /** For connections of the certificate protocol, the listener's lasting certificate. */
  readonly #certificates = new WeakMap<object, string>()
  readonly #runtimeFolder: string
  /** Only a module that listens has one. It keeps strangers from using up the descriptors that the module needs. */
  #budget: ConnectionBudget | undefined

  constructor(callHost: CallHost, runtimeFolder: string) {
    this.#callHost = callHost
    this.#runtimeFolder = runtimeFolder
    this.#receiver = socketReceiver(runtimeFolder)
  }

  /** In the sandbox, has Node's own functions use the grants. */
  adaptNode(): void {
    const { descriptor } = this.#receiver
    if (!descriptor) return
    connectThrough(async (target, socket) => {
      const ticket = await this.#callHost<number>('connect', target)
      this.#budget?.admitOutbound(socket)
      return descriptor(ticket)
    })
    explainDenials()
  }

  forModule(grants: Grants): Network {
    if (Object.keys(grants.listen).length > 0) {
      // A warden relays each connection to its program.
      this.#budget = new ConnectionBudget(connectionsWithin(this.#openFileLimit(), grants.program ? 2 : 1))
    }
    return {
      connect: async (target) => {
        const socket = await this.#receiver.socket(await this.#callHost<number>('connect', target))
        this.#budget?.admitOutbound(socket)
        return socket
      },
      peer: peerOf,
      peers: (onPeer) => {
        if (!grants.peers) throw new CodedError('PEERS_NOT_GRANTED', 'This module has no peers. Add peers = true.')
        const take = (socket: Socket): void => onPeer(Object.assign(socket, { allowHalfOpen: false }))
        this.#acceptors.set(PEERS_LISTENER, { usual: take, http2: take })
      },
      listen: (listener, usual, http2Server) => {
        if (!Object.hasOwn(grants.listen, listener)) {
          throw new CodedError(
            'LISTEN_NOT_GRANTED',
            `This module has no listener "${listener}". Add listen.${listener}.`,
          )
        }
        const http2 = http2Server ?? usual
        if (grants.listen[listener]?.http2 && 'closeIdleConnections' in http2) {
          throw new CodedError(
            'LISTEN_INVALID',
            `listen.${listener} offers HTTP/2, but its server speaks only HTTP/1.1. Pass an http2 server as well, or remove http2 = true.`,
          )
        }
        this.#acceptors.set(listener, { usual, http2 })
        for (const acceptor of new Set([usual, http2])) {
          if (typeof acceptor === 'function') continue
          this.#prepare(acceptor)
          // An HTTP server begins to track its connections, and to time out slow requests, on this event.
          acceptor.emit('listening')
        }
      },
    }
  }

  async accept({ listener, ticket, remoteAddress, remotePort, peer, certificate }: ConnectionOffer): Promise<void> {
    const socket = await this.#receiver.socket(ticket)
    const acceptor = this.#acceptors.get(listener)?.[peer?.http2 ? 'http2' : 'usual']
    if (!acceptor) return void socket.destroy()
    // Behind attested TLS the socket's own peer is the host.
    Object.defineProperties(socket, { remoteAddress: { value: remoteAddress }, remotePort: { value: remotePort } })
    if (peer) setPeer(socket, peer)
    if (peer && certificate) this.#certificates.set(peer, certificate)
    this.#watchServerOf(socket)
    // A peer that resets its connection must not be able to crash a module that forgot to listen for errors.
    socket.on('error', () => {})
    // A peer is attested, and the host makes one connection for each.
    if (listener === PEERS_LISTENER) this.#budget?.admitOutbound(socket)
    else this.#budget?.admit(socket, sourceOf(remoteAddress))
    if (typeof acceptor === 'function') return void acceptor(socket)
    socket.allowHalfOpen = (acceptor as { allowHalfOpen?: boolean }).allowHalfOpen ?? false
    if ('closeIdleConnections' in acceptor) {
      this.#httpSockets.add(socket.setNoDelay().once('close', () => this.#httpSockets.delete(socket)))
    }
    acceptor.emit('connection', socket)
  }

  /** Closes HTTP connections that are between requests, and counts those that are in one. */
  closeIdle(): number {
    for (const { usual } of this.#acceptors.values()) (usual as Partial<HttpServer>).closeIdleConnections?.()
    for (const session of this.#sessions) session.close()
    const busy = [...this.#httpSockets].filter((socket) => socket.bytesRead > 0)
    return busy.length + [...this.#sessions].filter((session) => !session.destroyed).length
  }

  /** The sandbox has no /proc. */
  #openFileLimit(): number {
    if (!this.#receiver.descriptor) return openFileLimit()
    const limits = words(0, 0)
    loadKernel(join(this.#runtimeFolder, GUEST_FILES.addon)).call('getrlimit', RLIMIT_NOFILE, limits)
    return Number(limits.readBigUInt64LE())
  }

  /** An HTTP/1.1 server names itself on each socket, also on one that the module passed to it by hand. */
  #watchServerOf(socket: Socket): void {
    let server: EventEmitter | null = null
    const set = (value: EventEmitter | null): void => {
      server = value
      if (value) this.#prepare(value)
    }
    Object.defineProperty(socket, 'server', { get: () => server, set, configurable: true })
  }

  #prepare(server: EventEmitter): void {
    if (this.#prepared.has(server)) return
    this.#prepared.add(guardPeerHeaders(server))
    if (isHttp2Server(server)) {
      server.on('session', (session: Http2Session) => {
        this.#sessions.add(session.once('close', () => this.#sessions.delete(session)))
      })
      return
    }
    const emit = server.emit.bind(server)
    server.emit = (event: string | symbol, ...values: unknown[]): boolean =>
      (event === 'request' && this.#serveCertificate(...(values as [IncomingMessage, ServerResponse]))) ||
      emit(event, ...values)
  }

  /** attested-get saw a certificate made for its one connection, and asks `/cert` for the one to pin. */
  #serveCertificate({ method, url, socket }: IncomingMessage, response: ServerResponse): boolean {
    const peer = method === 'GET' && url === '/cert' ? peerOf(socket) : undefined
    const certificate = peer && this.#certificates.get(peer)
    if (certificate) response.setHeader('content-type', 'application/x-pem-file').end(certificate)
    return certificate !== undefined
  }
}
