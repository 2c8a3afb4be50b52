import { setMaxListeners } from 'node:events'
import type { Socket } from 'node:net'
import type { Endpoint } from '../bus/endpoint.js'
import { socketEndpoint } from '../bus/socket-endpoint.js'
import { checked, type ReplyOf, type RequestOf, type ServiceName, targetOf } from './protocol.js'

/** One end of the bus between an enclave and its parent. What arrives is checked against the protocol's schemas. */
export class Channel {
  /** Aborts when the connection has ended. Calls under way then fail. */
  readonly ended: AbortSignal
  readonly #socket: Socket
  readonly #endpoint: Endpoint

  /** `socket` is past its opening. */
  constructor(socket: Socket, report: (error: unknown) => void) {
    const end = new AbortController()
    setMaxListeners(0, end.signal)
    this.ended = end.signal
    this.#socket = socket
    socket.once('close', () => end.abort())
    if (socket.destroyed) end.abort()
    this.#endpoint = socketEndpoint(socket, report)
  }

  async call<Name extends ServiceName>(
    service: Name,
    request: RequestOf<Name>,
    timeoutMs?: number,
  ): Promise<ReplyOf<Name>> {
    const reply = await this.#endpoint.client.call(targetOf(service), request, { signal: this.ended, timeoutMs })
    return checked(service, 'reply', reply)
  }

  serve<Name extends ServiceName>(
    service: Name,
    handler: (request: RequestOf<Name>) => ReplyOf<Name> | Promise<ReplyOf<Name>>,
  ): void {
    this.#endpoint.server.serve(targetOf(service).port, (request) => handler(checked(service, 'request', request)))
  }

  close(): void {
    this.#socket.destroy()
  }
}
