import type { Socket } from 'node:net'
import { createEndpoint, type Endpoint } from './endpoint.js'
import { errorFrame, type Frame, Kind } from './frame.js'
import { MeteredLink } from './link.js'

/** One end of a bus with no router between. When the socket closes, calls fail and streams are cancelled. */
export function socketEndpoint(socket: Socket, report: (error: unknown) => void): Endpoint {
  const refusal = (id: number): Frame => errorFrame(id, 'MODULE_UNAVAILABLE', 'The other end of the bus has gone.')
  const endpoint = createEndpoint((frame) => {
    if (!socket.destroyed) link.send(frame)
    else if (frame.kind <= Kind.open) endpoint.receive(refusal(frame.id))
  }, report)
  const link = new MeteredLink(socket, (frame) => endpoint.receive(frame), report)
  socket.once('end', () => socket.destroy()).resume()
  socket.once('close', () => {
    for (const id of endpoint.client.openIds) endpoint.receive(refusal(id))
    endpoint.server.cancelAll()
  })
  return endpoint
}
