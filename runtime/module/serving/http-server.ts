import { createServer, type IncomingMessage, type RequestListener, type Server, type ServerOptions } from 'node:http'
import { createServer as createTlsServer, type Server as TlsServer } from 'node:https'
import type { Socket } from 'node:net'
import type { SecureContextOptions } from 'node:tls'
import { sourceOf } from '../../../attestation/tls/address.js'
import { ConnectionBudget, connectionsWithin, openFileLimit } from '../../../base/connection-budget.js'
import { ByteBudget } from './byte-budget.js'
import { type Client, Exchange } from './exchange.js'
import type { HttpLimits } from './limits.js'
import { type HttpOptions, Router } from './router.js'

/** Node looks for slow requests only now and then: every 30 s, unless it is told otherwise. */
const TIME_CHECK_MS = 250

/** What `httpServer` takes. */
export type HttpServerOptions = HttpOptions & {
  /** Sent with every reply, such as those for CORS. */
  readonly headers?: Readonly<Record<string, string>>
}

/**
 * A Node HTTP server for these routes, on which no client can crowd out another. Give it to `network.listen`, or
 * outside a module call its own `listen`.
 *
 * @example
 * network.listen('api', httpServer({
 *   routes: {
 *     'GET /notes/:id': async ({ params }) => jsonReply((await store.get(`note/${params.id}`)) ?? null),
 *     'PUT /notes/:id': async ({ params, json }) => {
 *       await store.put(`note/${params.id}`, await json(z.string()))
 *       return { status: 204 }
 *     },
 *   },
 * }))
 */
export function httpServer(options: HttpServerOptions): Server {
  const router = new Router(options)
  return limitConnections(createServer(nodeOptions(router.limits), listenerFor(router, options)), router.limits)
}

/**
 * The same as `httpServer`, for a module that ends TLS itself, under a certificate of its own. An attested listener
 * needs only `httpServer`.
 *
 * @example
 * network.listen('api', httpsServer({ routes }, { cert: await secrets.text('cert'), key: await secrets.text('key') }))
 */
export function httpsServer(options: HttpServerOptions, certificate: SecureContextOptions = {}): TlsServer {
  const router = new Router(options)
  const settings = { ...certificate, ...nodeOptions(router.limits), handshakeTimeout: router.limits.requestMs }
  return limitConnections(createTlsServer(settings, listenerFor(router, options)), router.limits)
}

function nodeOptions({ headerBytes, requestMs, idleMs }: HttpLimits): ServerOptions {
  return {
    maxHeaderSize: headerBytes,
    headersTimeout: requestMs,
    requestTimeout: requestMs,
    keepAliveTimeout: idleMs,
    connectionsCheckingInterval: TIME_CHECK_MS,
  }
}

/** In a module, the runtime also keeps the connections of all its servers within its descriptors. */
function limitConnections<Made extends Server | TlsServer>(server: Made, { connections }: HttpLimits): Made {
  const budget = new ConnectionBudget(Math.min(connections, connectionsWithin(openFileLimit(), 2)))
  server.on('connection', (socket: Socket) => budget.admit(socket, sourceOf(socket.remoteAddress)))
  return server
}

type Connection = Client & { readonly open: Set<Exchange> }

function listenerFor(router: Router<IncomingMessage>, { headers }: HttpServerOptions): RequestListener {
  const { heldBytes, pipelined } = router.limits
  const budget = new ByteBudget(heldBytes)
  const connections = new WeakMap<Socket, Connection>()
  return (request, response) => {
    const { socket } = request
    const connection = connections.get(socket) ?? connectionOf(socket)
    connections.set(socket, connection)
    if (socket.destroyed || connection.open.size >= pipelined) return void socket.destroy()
    const exchange = new Exchange(request, response, connection, budget, heldBytes)
    connection.open.add(exchange)
    response.on('close', () => connection.open.delete(exchange) && exchange.close())
    router
      .answer(request, exchange, (reply) => exchange.send(reply, headers))
      .catch(() => {
        exchange.releaseBody()
        socket.destroy()
      })
  }
}

function connectionOf(socket: Socket): Connection {
  // Where a module ends TLS itself, it is the socket beneath that the host has told the client's address.
  const { remoteAddress: address } = (socket as { _parent?: Socket | null })._parent ?? socket
  const open = new Set<Exchange>()
  // A reply that waits behind another on its connection hears of no close itself.
  socket.once('close', () => {
    for (const exchange of open) exchange.close()
    open.clear()
  })
  return { address, source: sourceOf(address), open }
}
