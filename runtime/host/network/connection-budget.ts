import { readFileSync } from 'node:fs'
import type { Socket } from 'node:net'
import { sourceOf } from '../../../attestation/tls/address.js'

const MAX_CONNECTIONS = 8192
/** Kept back for modules' processes, stores and outbound connections. */
const RESERVED_DESCRIPTORS = 512

/** A relayed connection takes two descriptors, and peers must not be able to use up those that a restart needs. */
function capacity(): number {
  try {
    const limit = Number(/^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity)
    return Math.min(MAX_CONNECTIONS, Math.floor(Math.max(limit - RESERVED_DESCRIPTORS, limit / 2) / 2))
  } catch {
    return MAX_CONNECTIONS
  }
}

/** The connections that the host holds, over all listeners. When it is full, the peer with the most gives one up. */
export class ConnectionBudget {
  size = 0
  readonly #capacity = capacity()
  readonly #bySource = new Map<string, Set<Socket>>()

  /** False if there is no room for `socket`. */
  admit(socket: Socket): boolean {
    const source = sourceOf(socket.remoteAddress)
    const own = this.#bySource.get(source) ?? new Set()
    if (this.size >= this.#capacity && !this.#evictBeyond(own.size + 1)) return false
    this.#bySource.set(source, own.add(socket))
    this.size++
    socket.once('close', () => this.#forget(source, socket))
    return true
  }

  destroyAll(): void {
    for (const sockets of this.#bySource.values()) for (const socket of sockets) socket.destroy()
  }

  #evictBeyond(count: number): boolean {
    const [source, sockets] = [...this.#bySource].reduce((most, each) => (each[1].size > most[1].size ? each : most))
    const [oldest] = sockets
    if (!oldest || sockets.size <= count) return false
    this.#forget(source, oldest.destroy())
    return true
  }

  #forget(source: string, socket: Socket): void {
    const sockets = this.#bySource.get(source)
    if (sockets?.delete(socket)) this.size--
    if (sockets?.size === 0) this.#bySource.delete(source)
  }
}
