import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import {
  createServer as createHttp2Server,
  type Http2Server,
  type Http2ServerRequest,
  type Http2ServerResponse,
  type ServerHttp2Session,
} from 'node:http2'
import type { Socket } from 'node:net'
import { peerOf } from '../../../attestation/tls/peer.js'
import { CodedError, codeOf, messageOf } from '../../../base/coded-error.js'

type Request = IncomingMessage | Http2ServerRequest

export type Reply = { readonly status?: number; readonly type: string; readonly body: string }
/** `signal` aborts when the client goes away. */
export type Route = (request: Request, query: URLSearchParams, signal: AbortSignal) => Reply | Promise<Reply>
/** By method and path, as in `GET /health`. */
export type Routes = ReadonlyMap<string, Route>

const LIMITS = { headersTimeout: 10_000, requestTimeout: 120_000, keepAliveTimeout: 120_000, maxHeaderSize: 8192 }
const MAX_PIPELINED = 16
const HTTP2_SETTINGS = { maxConcurrentStreams: MAX_PIPELINED, maxHeaderListSize: LIMITS.maxHeaderSize }

const STATUS: Readonly<Record<string, number>> = {
  OPERATOR_UNKNOWN: 403,
  NOT_FOUND: 404,
  PROVISION_REPLAYED: 409,
  BODY_TOO_LARGE: 413,
  RATE_LIMITED: 429,
  QUOTE_QUEUE_FULL: 429,
  NO_EVIDENCE: 501,
}

export function json(value: unknown, status = 200): Reply {
  return { status, type: 'application/json', body: `${JSON.stringify(value)}\n` }
}

/** An HTTP server for sockets that a listener accepts. Failures are `{ ok: false, error: { code, message } }`. */
export class RouteServer {
  readonly #server: Server
  readonly #http2: Http2Server
  readonly #sessions = new Set<ServerHttp2Session>()

  constructor(routes: Routes, report: (error: unknown) => void) {
    const open = new WeakMap<Socket, number>()
    this.#server = createServer({ ...LIMITS, connectionsCheckingInterval: 2000 }, (request, response) => {
      const { socket } = request
      const count = (change: number): number => open.set(socket, (open.get(socket) ?? 0) + change).get(socket) ?? 0
      if (socket.destroyed || count(1) > MAX_PIPELINED) return void socket.destroy()
      response.once('close', () => count(-1))
      void respond(routes, request, response, report)
    })
    // The server enforces its time limits only from this event on.
    this.#server.emit('listening')

    this.#http2 = createHttp2Server({ settings: HTTP2_SETTINGS, maxSessionMemory: 1 }, (request, response) => {
      const timer = setTimeout(() => request.stream.destroy(), LIMITS.requestTimeout)
      request.stream.once('close', () => clearTimeout(timer))
      void respond(routes, request, response, report)
    })
    this.#http2.setTimeout(LIMITS.keepAliveTimeout)
    this.#http2.on('session', (session) => {
      this.#sessions.add(session.once('close', () => this.#sessions.delete(session)))
    })
  }

  accept(socket: Socket): void {
    if (peerOf(socket)?.http2) return void this.#http2.emit('connection', socket)
    this.#server.emit('connection', socket)
    socket.resume()
  }

  close(): void {
    this.#server.close()
    this.#server.closeAllConnections()
    for (const session of this.#sessions) session.destroy()
  }
}

async function respond(
  routes: Routes,
  request: Request,
  response: ServerResponse | Http2ServerResponse,
  report: (error: unknown) => void,
): Promise<void> {
  const gone = new AbortController()
  response.once('close', () => gone.abort())
  let reply: Reply
  try {
    const [path, query] = (request.url ?? '').split('?', 2)
    const route = routes.get(`${request.method === 'HEAD' ? 'GET' : request.method} ${path}`)
    if (!route) throw new CodedError('NOT_FOUND', `The routes here are: ${[...routes.keys()].join(', ')}.`)
    reply = await route(request, new URLSearchParams(query), gone.signal)
  } catch (error) {
    const code = error instanceof CodedError ? codeOf(error) : undefined
    if (code === undefined && !gone.signal.aborted) report(error)
    const status = code === undefined ? 500 : (STATUS[code] ?? (/INVALID|UNKNOWN/.test(code) ? 400 : 503))
    const message = code === undefined ? 'The host failed; its log says why.' : messageOf(error)
    reply = json({ ok: false, error: { code: code ?? 'INTERNAL', message } }, status)
  }
  if (gone.signal.aborted) return
  response.statusCode = reply.status ?? 200
  response.setHeader('content-type', reply.type)
  response.setHeader('content-length', Buffer.byteLength(reply.body))
  response.end(reply.body)
}
