import type { Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { TLSSocket } from 'node:tls'
import type { ConnectionOffer } from '../bus/protocol.js'
import type { SupervisedModule } from '../supervision/supervised-module.js'

/** How long a peer has to take the rest of an answer after the module has closed its end. */
const LINGER_MS = 30_000

/** Gives a connection to a module: the TCP socket itself, or for attested TLS a plain stream that the host relays. */
export async function deliverConnection(module: SupervisedModule, listener: string, socket: Socket): Promise<void> {
  const process = module.isRunning ? module.process : undefined
  if (!process) return void socket.destroy()
  const { remoteAddress, remotePort } = socket
  try {
    let ticket: number
    if (socket instanceof TLSSocket) {
      const pair = await process.launched.handOverPair()
      ticket = pair.ticket
      relay(socket, pair.socket)
    } else ticket = await process.launched.handOver(socket)
    await process.call('connection', { listener, ticket, remoteAddress, remotePort } satisfies ConnectionOffer)
  } catch {
    // The module has died, or has stopped taking its sockets. Either way only this connection is lost.
    socket.destroy()
  }
}

/** Copies both ways, with back-pressure and half-close. */
function relay(outer: Socket, inner: Duplex): void {
  if (outer.destroyed) return void inner.destroy()
  outer.pipe(inner).pipe(outer)
  // What the peer sent before it closed still reaches the module.
  outer.once('close', () => inner.end(() => inner.destroy()))
  inner.on('error', () => {})
  inner.once('close', () =>
    outer
      .setTimeout(LINGER_MS, () => outer.destroy())
      .end()
      .resume(),
  )
}
