// One connection for each module with the peers grant, to the module of that name in each peer.
import type { Socket } from 'node:net'
import type { Hex } from '../../base/bytes.js'
import { PEERS_LISTENER } from '../bus/protocol.js'
import { Inbound } from '../host/network/inbound.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import type { Opened } from './link.js'
import type { PeerConnector } from './peer-connector.js'

export class ModuleLinks {
  readonly #connector: PeerConnector
  readonly #supervisor: Supervisor
  readonly #inbound = new Map<string, Inbound>()
  /** By `<peer>/<module>`. */
  readonly #sockets = new Map<string, Socket>()
  readonly #dialling = new Set<string>()

  constructor(connector: PeerConnector, supervisor: Supervisor) {
    this.#connector = connector
    this.#supervisor = supervisor
    for (const module of supervisor.modules.filter(({ plan }) => plan.grants.peers)) {
      const inbound = new Inbound(
        module,
        () => false,
        () => {},
      )
      supervisor.onChange(() => inbound.offerWaiting())
      this.#inbound.set(module.plan.name, inbound)
    }
  }

  /** The modules that would take a connection now. */
  get ready(): string[] {
    return [...this.#inbound.keys()].filter((name) => this.#supervisor.find(name)?.isRunning)
  }

  /** Makes those that are missing. One that fails is made at a later call. */
  dial(id: Hex, address: string, theirs: readonly string[], signal: AbortSignal): void {
    for (const module of this.ready.filter((name) => theirs.includes(name))) {
      const key = `${id}/${module}`
      if (this.#sockets.has(key) || this.#dialling.has(key)) continue
      this.#dialling.add(key)
      void this.#connector
        .dial(address, signal, module)
        .then((opened) => (opened.id === id && !signal.aborted ? this.take(opened, module) : opened.socket.destroy()))
        .catch(() => {})
        .finally(() => this.#dialling.delete(key))
    }
  }

  take({ socket, id }: Opened, module: string): void {
    const key = `${id}/${module}`
    const inbound = this.#inbound.get(module)
    if (!inbound || socket.destroyed) return void socket.destroy()
    this.#sockets.get(key)?.destroy()
    this.#sockets.set(key, socket)
    socket.once('close', () => this.#sockets.get(key) === socket && this.#sockets.delete(key))
    inbound.accept(PEERS_LISTENER, socket, undefined)
  }

  /** A partition closes nothing by itself. */
  drop(id: Hex): void {
    for (const module of this.#inbound.keys()) this.#sockets.get(`${id}/${module}`)?.destroy()
  }
}
