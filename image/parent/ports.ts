import { randomUUID } from 'node:crypto'
import type { Socket } from 'node:net'
import { sourceOf } from '../../attestation/tls/address.js'
import type { HostAndPort } from '../../base/address.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { ConnectionBudget, connectionsWithin, openFileLimit } from '../../base/connection-budget.js'
import { type Bound, directTransport } from '../../runtime/host/network/transport.js'
import type { Logger } from '../../runtime/host/telemetry/logger.js'
import type { Channel } from '../../runtime/parent/channel.js'
import { PARENT_LIMITS } from '../../runtime/parent/protocol.js'
import type { ParentMetrics } from './metrics.js'

/** Finds a peer that went away without a word, so that its connection does not stay for good. */
export const KEEP_ALIVE_MS = 60_000

export type Placement = (listener: string, wanted: HostAndPort) => HostAndPort

/** The ports that the parent holds for the enclave. A connection waits under a ticket until the enclave fetches it. */
export class Ports {
  readonly #place: Placement
  readonly #metrics: ParentMetrics
  readonly #log: Logger
  readonly #bound = new Map<string, Promise<Bound>>()
  readonly #waiting = new Map<string, Socket>()
  readonly #budget = new ConnectionBudget(connectionsWithin(openFileLimit(), 2))

  constructor(place: Placement, metrics: ParentMetrics, log: Logger) {
    this.#place = place
    this.#metrics = metrics
    this.#log = log
  }

  async listen(channel: Channel, listener: string, wanted: HostAndPort): Promise<HostAndPort> {
    let bound = this.#bound.get(listener)
    if (!bound) {
      if (this.#bound.size >= PARENT_LIMITS.listeners) {
        throw new CodedError('LISTEN_FAILED', `The parent holds its limit of ${PARENT_LIMITS.listeners} ports.`)
      }
      bound = directTransport.listen(`On the parent, ${listener}`, this.#place(listener, wanted), {
        onSocket: (socket) => void this.#offer(channel, listener, socket),
        onError: ({ message }) => this.#log.error({ listener }, `Could not accept a connection: ${message}`),
      })
      this.#bound.set(listener, bound)
      bound.then(
        ({ address }) => this.#log.info({ listener, ...address }, 'Listening for the enclave'),
        () => this.#bound.delete(listener),
      )
    }
    return (await bound).address
  }

  unlisten(listener: string): void {
    this.#bound.get(listener)?.then(
      ({ close }) => close(),
      () => {},
    )
    this.#bound.delete(listener)
  }

  unlistenAll(): void {
    for (const listener of this.#bound.keys()) this.unlisten(listener)
  }

  take(ticket: string): Socket {
    const socket = this.#waiting.get(ticket)
    this.#waiting.delete(ticket)
    if (!socket || socket.destroyed) throw new CodedError('TICKET_UNKNOWN', 'That connection is no longer waiting.')
    return socket
  }

  close(): void {
    this.unlistenAll()
    this.#budget.destroyAll()
  }

  async #offer(channel: Channel, listener: string, socket: Socket): Promise<void> {
    const ticket = randomUUID()
    const from = { host: socket.remoteAddress?.replace(/%.*/, '') ?? '', port: socket.remotePort ?? 0 }
    this.#waiting.set(ticket, socket.on('error', () => {}).setKeepAlive(true, KEEP_ALIVE_MS))
    this.#budget.admit(socket, sourceOf(socket.remoteAddress), () => {
      this.#waiting.delete(ticket)
      this.#metrics.refused.inc({ code: 'TOO_MANY_CONNECTIONS' })
    })
    const code = await channel.call('incoming', { listener, ticket, from }, PARENT_LIMITS.ticketMs).then(
      () => 'NOT_FETCHED',
      (error: unknown) => codeOf(error) ?? 'NOT_FETCHED',
    )
    if (!this.#waiting.delete(ticket)) return
    socket.destroy()
    // The enclave chooses its error codes, and must not be able to grow the metrics without end.
    this.#metrics.refused.inc({ code: ['TOO_MANY_CONNECTIONS', 'CALL_TIMEOUT'].includes(code) ? code : 'NOT_FETCHED' })
  }
}
