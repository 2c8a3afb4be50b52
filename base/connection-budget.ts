import { readFileSync } from 'node:fs'
import type { Socket } from 'node:net'
import { Holdings, type Share } from './holdings.js'

const MAX_CONNECTIONS = 8192
/** Kept back for files, threads, child processes and connections that are still to be made. */
const RESERVED_DESCRIPTORS = 512
/** While no source holds more than this, none stands out, and a silent connection of any source goes first. */
const FEW_CONNECTIONS = 16
/** The newest connections are silent only because their first bytes are on the way, so this part is spared. */
const NEWEST_PART = 1 / 8
/** However many outbound connections there are, this part of the room stays for inbound ones. */
const INBOUND_PART = 1 / 8

/** Which limit a connection gave way at. */
export type ConnectionLimit = 'overall' | 'source'

type Connection = {
  readonly socket: Socket
  readonly source: string
  readonly onClose: () => void
  readonly drop: (limit: ConnectionLimit) => void
  /** Its bytes in both directions, when last looked at. */
  carried: number
}

/** This process's limit on open files. Infinity where /proc does not tell. */
export function openFileLimit(): number {
  try {
    return Number(/^Max open files\s+(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1] ?? Infinity)
  } catch {
    return Infinity
  }
}

/** How many connections fit under a limit on open files. One that is relayed takes two descriptors. */
export function connectionsWithin(openFiles: number, descriptorsEach: 1 | 2): number {
  const usable = Math.max(openFiles - RESERVED_DESCRIPTORS, openFiles / 2)
  return Math.min(MAX_CONNECTIONS, Math.floor(usable / descriptorsEach))
}

/** Open connections, up to a limit. A newcomer always gets in: the source that holds the most gives one up for it. */
export class ConnectionBudget {
  readonly #capacity: number
  readonly #perSource: number
  /** Oldest first. */
  readonly #connections = new Map<Socket, Connection>()
  readonly #holdings = new Holdings<Connection>()
  #outbound = 0

  constructor(capacity: number, perSource = Infinity) {
    this.#capacity = capacity
    this.#perSource = perSource
  }

  get size(): number {
    return this.#connections.size
  }

  /** Counts `socket` until it closes. If it has to give way, it is destroyed, after `onDrop` has heard of that. */
  admit(socket: Socket, source: string, onDrop?: (limit: ConnectionLimit) => void): void {
    if (socket.destroyed || this.#connections.has(socket)) return
    const own = this.#holdings.shareOf(source)
    if (own && own.total >= this.#perSource) this.#drop(leastUsed(own), 'source')
    this.#makeRoom(source)
    const onClose = (): void => this.forget(socket)
    const drop = (limit: ConnectionLimit): void => {
      onDrop?.(limit)
      socket.destroy()
    }
    const connection = { socket: socket.once('close', onClose), source, onClose, drop, carried: 0 }
    this.#connections.set(socket, connection)
    this.#holdings.add(source, connection, 1)
  }

  /** Counts a connection that this process made itself. It takes its room from inbound ones, and never gives way. */
  admitOutbound(socket: Socket): void {
    if (socket.destroyed) return
    this.#makeRoom('')
    this.#outbound++
    socket.once('close', () => this.#outbound--)
  }

  /** Stops counting `socket`, and leaves it open. */
  forget(socket: Socket): void {
    const connection = this.#connections.get(socket)
    if (!connection) return
    socket.off('close', connection.onClose)
    this.#connections.delete(socket)
    this.#holdings.delete(connection.source, connection)
  }

  destroyAll(): void {
    for (const socket of this.#connections.keys()) socket.destroy()
  }

  #makeRoom(asking: string): void {
    if (this.size < Math.max(this.#capacity - this.#outbound, this.#capacity * INBOUND_PART)) return
    const share = this.#holdings.largestShare(asking)
    if (!share) return
    const silent = share.total <= FEW_CONNECTIONS ? oldestSilent(this.#connections.values(), this.size) : undefined
    this.#drop(silent ?? leastUsed(share), 'overall')
  }

  #drop(connection: Connection | undefined, limit: ConnectionLimit): void {
    if (!connection) return
    this.forget(connection.socket)
    connection.drop(limit)
  }
}

/** Asking a socket costs far more than a step of a loop, and its count only grows, so the last answer often settles it. */
function hasCarriedLess(connection: Connection, bytes: number): boolean {
  if (connection.carried >= bytes) return false
  connection.carried = connection.socket.bytesRead + connection.socket.bytesWritten
  return connection.carried < bytes
}

function oldestSilent(connections: Iterable<Connection>, count: number): Connection | undefined {
  let left = count - Math.floor(count * NEWEST_PART)
  for (const connection of connections) {
    if (left-- === 0) break
    if (hasCarriedLess(connection, 1)) return connection
  }
  return undefined
}

/** The oldest that has never spoken, or else the one of the older half that has carried the fewest bytes. */
function leastUsed({ holders }: Share<Connection>): Connection | undefined {
  let least = oldestSilent(holders.keys(), holders.size)
  if (least) return least
  let left = Math.ceil(holders.size / 2)
  for (const connection of holders.keys()) {
    if (left-- === 0) break
    if (hasCarriedLess(connection, least?.carried ?? Infinity) || !least) least = connection
  }
  return least
}
