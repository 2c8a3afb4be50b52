// The only ways through a program's network namespace. The host still checks each against the grants.
import { once } from 'node:events'
import { connect, createServer, isIP, type Server, type Socket } from 'node:net'
import { finished } from 'node:stream/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { formatAddress, parseTarget, type Target } from '../../base/address.js'
import { codeOf, messageOf } from '../../base/coded-error.js'
import { relay } from '../host/network/relay.js'
import { CodedError, type Context } from '../module/index.js'
import type { ProgramSettings } from './settings.js'

const LOOPBACK = '127.0.0.1'
const OPTIONS = { allowHalfOpen: true, noDelay: true } as const
const FLUSH_MS = 5000

const flushing = new Set<Promise<void>>()

export function listenOn(address: Target, what: string, onSocket: (socket: Socket) => void): Promise<Server> {
  const server = createServer({ ...OPTIONS, pauseOnConnect: true }, (socket) => onSocket(socket.on('error', () => {})))
  return offerToProgram(server, address, what)
}

export async function offerToProgram(server: Server, address: Target, what: string): Promise<Server> {
  await once(server.listen(address), 'listening').catch((error: unknown) => {
    throw new CodedError('PROGRAM_FAILED', `${what} cannot be offered to the program: ${codeOf(error)}.`)
  })
  return server.on('error', () => {})
}

export function isListening(port: number): Promise<boolean> {
  const socket = connect(port, LOOPBACK)
  // With nothing there, a connection from the very same port would reach itself.
  return once(socket, 'connect')
    .then(
      () => socket.localPort !== port,
      () => false,
    )
    .finally(() => socket.destroy())
}

function carry(outer: Socket, inner: Socket): void {
  const flushed = finished(outer, { readable: false }).catch(() => {})
  flushing.add(flushed)
  void flushed.then(() => flushing.delete(flushed))
  relay(Object.assign(outer, OPTIONS).setNoDelay(), inner)
}

/** What a program wrote before it ended may still be on its way out. */
export async function flushRelays(): Promise<void> {
  await Promise.race([Promise.all(flushing), sleep(FLUSH_MS, undefined, { ref: false })])
}

export function bridgeIn({ settings, network }: Context<ProgramSettings>): void {
  for (const [listener, port] of settings.ports) {
    network.listen(listener, (outer) => {
      const inner = connect({ host: LOOPBACK, port, ...OPTIONS })
      // While the program's backlog is full, each connection that gave way would otherwise keep a descriptor.
      outer.once('close', () => inner.connecting && inner.destroy())
      carry(outer, inner)
    })
  }
}

/** Serves each granted target at its own address. A name gets one on loopback, and these are returned for /etc/hosts. */
export async function bridgeOut({ settings, network, log }: Context<ProgramSettings>): Promise<Map<string, string>> {
  const names = new Map([['localhost', LOOPBACK]])
  const served = new Set<string>()
  for (const target of settings.connect.map((text) => parseTarget(text.trim()))) {
    if (!target || 'path' in target)
      throw new CodedError('PROGRAM_FAILED', 'A program can be given only targets with a host and a port.')
    if (!isIP(target.host) && !names.has(target.host))
      names.set(target.host, `127.1.${names.size >> 8}.${names.size & 255}`)
    const inside = { host: names.get(target.host) ?? target.host, port: target.port }
    if (served.has(formatAddress(inside))) continue
    served.add(formatAddress(inside))
    await listenOn(inside, formatAddress(target), (inner) => {
      network.connect(formatAddress(target)).then(
        (outer) => carry(outer, inner),
        (error: unknown) => {
          log.debug(messageOf(error))
          inner.resetAndDestroy()
        },
      )
    })
  }
  return names
}
