import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Server, type Socket } from 'node:net'
import { type ConnectionOptions, connect as connectTls, type TLSSocket } from 'node:tls'
import { onTestFinished } from 'vitest'
import type { CodedError } from '../../../attestation/index.js'
import { type AttestedServerOptions, createAttestedServer } from '../../../attestation/tls/server.js'

/** Destroys the socket when the test ends, and keeps its errors from failing the run. */
export function owned<S extends Socket>(socket: S): S {
  onTestFinished(() => void socket.destroy())
  return socket.on('error', () => undefined)
}

/** Listens on a free loopback port until the test ends. */
export async function listen(server: Server): Promise<number> {
  const sockets: Socket[] = []
  server.on('connection', (socket) => sockets.push(socket))
  onTestFinished(() => {
    server.close()
    for (const socket of sockets) socket.destroy()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return (server.address() as AddressInfo).port
}

/** An attested listener named `da.api`, which echoes unless told otherwise. */
export async function serve(options: Partial<AttestedServerOptions> & Pick<AttestedServerOptions, 'attester'>) {
  const refusals: CodedError[] = []
  const accepted: TLSSocket[] = []
  const server = createAttestedServer({
    listener: 'da.api',
    hosts: ['127.0.0.1', '::1', 'da.example'],
    onRefused: (error) => refusals.push(error),
    ...options,
    onConnection(socket, peer) {
      accepted.push(socket)
      if (options.onConnection) options.onConnection(socket, peer)
      else socket.pipe(socket)
    },
  })
  onTestFinished(server.close)
  const port = await listen(createServer({ pauseOnConnect: true, allowHalfOpen: true }, server.accept))
  return { server, port, url: `https://127.0.0.1:${port}`, refusals, accepted }
}

export async function dial(port: number, localAddress = '127.0.0.1'): Promise<Socket> {
  const socket = owned(connect({ host: '127.0.0.1', port, localAddress }))
  await once(socket, 'connect')
  return socket
}

export async function dialTls(port: number, options: ConnectionOptions = {}): Promise<TLSSocket> {
  const socket = owned(connectTls({ host: '127.0.0.1', port, rejectUnauthorized: false, ...options }))
  await once(socket, 'secureConnect')
  return socket
}

export function closed(socket: Socket): Promise<void> {
  return new Promise((resolve) => (socket.closed ? resolve() : socket.resume().once('close', () => resolve())))
}

export async function echo(socket: Socket, text: string): Promise<string> {
  socket.write(text)
  return String((await once(socket, 'data'))[0])
}
