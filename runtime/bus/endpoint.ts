import { BusClient } from './client.js'
import { type Frame, Kind } from './frame.js'
import { BusServer, type Report } from './server.js'

/** One context on the bus: the host's, or a module's. */
export type Endpoint = {
  readonly client: BusClient
  readonly server: BusServer
  receive(frame: Frame): void
}

export function createEndpoint(send: (frame: Frame) => void, report: Report): Endpoint {
  const client = new BusClient(send)
  const server = new BusServer(send, report)
  return { client, server, receive: (frame) => (frame.kind <= Kind.credit ? server : client).receive(frame) }
}
