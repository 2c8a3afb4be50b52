import { isIPv6, type Socket } from 'node:net'
import { formatTarget, type HostAndPort, type Target } from '../../base/address.js'
import { CodedError } from '../../base/coded-error.js'
import { BUS_LIMITS } from '../bus/limits.js'
import { type Acceptor, type Bound, CONNECT_TIMEOUT_MS, type Transport } from '../host/network/transport.js'
import type { Channel } from './channel.js'
import type { ParentLink } from './link.js'
import { PARENT_LIMITS, type RequestOf } from './protocol.js'

/** The parent's network. It listens and connects, and each connection comes over a connection of its own. */
export class ParentTransport implements Transport {
  readonly isDirect = false
  readonly #link: ParentLink
  readonly #listeners = new Map<string, { readonly address: HostAndPort; readonly acceptor: Acceptor }>()
  #fetching = 0

  constructor(link: ParentLink) {
    this.#link = link
  }

  /** A parent that has restarted knows of no listener, and is asked for the same ports again. */
  async attach(channel: Channel): Promise<void> {
    channel.serve('incoming', (request) => this.#fetch(request))
    for (const [listener, { address }] of this.#listeners) await channel.call('listen', { listener, address })
  }

  async listen(listener: string, wanted: HostAndPort, acceptor: Acceptor): Promise<Bound> {
    const address = await this.#link.call('listen', { listener, address: wanted })
    this.#listeners.set(listener, { address, acceptor })
    const close = (): void => {
      if (this.#listeners.delete(listener)) this.#link.call('unlisten', listener).catch(() => {})
    }
    return { address, close }
  }

  async connect(target: Target, signal: AbortSignal): Promise<Socket> {
    const socket = await this.#link.open('connect', formatTarget(target), CONNECT_TIMEOUT_MS + PARENT_LIMITS.openingMs)
    if (signal.aborted) socket.destroy()
    signal.throwIfAborted()
    return socket
  }

  resolve(target: HostAndPort): Promise<string[]> {
    return this.#link.call('resolve', target)
  }

  async #fetch({ listener, ticket, from }: RequestOf<'incoming'>): Promise<void> {
    const acceptor = this.#listeners.get(listener)?.acceptor
    if (!acceptor || this.#fetching >= BUS_LIMITS.window) {
      throw new CodedError('LISTEN_CLOSED', 'The enclave takes no connection there now.')
    }
    this.#fetching++
    const socket = await this.#link.open('accept', ticket).finally(() => this.#fetching--)
    // On the handle, so that a TLS socket on top reports it too. Like any peer's address, it is the owner's word.
    Object.assign((socket as unknown as { _handle: object | null })._handle ?? {}, {
      getpeername(peer: object): number {
        Object.assign(peer, { address: from.host, port: from.port, family: isIPv6(from.host) ? 'IPv6' : 'IPv4' })
        return 0
      },
    })
    if (!socket.destroyed) acceptor.onSocket(socket)
  }
}
