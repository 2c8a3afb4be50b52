// A plain HTTP port in front of an attested endpoint, for clients that know nothing of attestation.

import { once } from 'node:events'
import { Agent, type ClientRequest, createServer, type IncomingMessage, request, type ServerResponse } from 'node:http'
import type { AddressInfo, Socket } from 'node:net'
import { type Duplex, pipeline } from 'node:stream'
import { setTimeout as sleep } from 'node:timers/promises'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { ConnectionBudget, connectionsWithin, openFileLimit } from '../../base/connection-budget.js'
import { sourceOf } from './address.js'
import { type AttestedEndpoint, connectAttested } from './client.js'
import { type ConnectOptions, forManyConnections, readTarget, type Target } from './client-options.js'
import { type HeaderList, peerHeaders, withoutPeerHeaders } from './peer-headers.js'
import { isLoopback, refusalOf } from './proxy-guard.js'

const IDLE_MS = 60_000
const DRAIN_POLL_MS = 10

/** RFC 9110, section 7.6.1. Node frames each hop's body by the two length headers, so those are left to it. */
const HOP_BY_HOP = ['connection', 'keep-alive', 'proxy-connection', 'proxy-authorization', 'te', 'trailer', 'upgrade']
const FRAMING = ['content-length', 'transfer-encoding']

export type ProxyOptions = {
  readonly listen: { readonly host: string; readonly port: number }
  readonly checks: Omit<ConnectOptions, 'http2'>
  /** Names that a proxy on loopback answers to, besides `localhost` and addresses. */
  readonly allowHosts?: readonly string[] | undefined
  /** A request could not be passed on, and its client got a 502. */
  onFailure(error: CodedError): void
}

export type AttestedProxy = {
  readonly port: number
  /** What the check at the start found. */
  readonly endpoint: AttestedEndpoint
  /** Takes no more connections, waits up to `drainMs` for the requests under way, and then cuts the rest. */
  close(drainMs: number): Promise<void>
}

/** Keeps connections for reuse, and attests each new one before a request may be written to it. */
class Upstream extends Agent {
  readonly #target: Target
  readonly #checks: ConnectOptions
  readonly #verified = new WeakMap<Duplex, HeaderList>()

  constructor(target: Target, checks: ConnectOptions) {
    super({ keepAlive: true, timeout: IDLE_MS })
    this.#target = target
    this.#checks = checks
  }

  override createConnection(_: unknown, done?: (error: Error | null, socket: Duplex) => void): undefined {
    connectAttested(this.#target.url, this.#checks).then(
      (connection) => {
        this.#verified.set(connection.socket, peerHeaders(connection))
        done?.(null, connection.socket)
      },
      (error: Error) => (done as (error: Error) => void)(error),
    )
  }

  /** `extra` is further header names and values. */
  send(incoming: IncomingMessage, extra: readonly string[] = []): ClientRequest {
    const { host, port, url } = this.#target
    const headers = ['Host', url.host, ...endToEnd(incoming, ['host', 'expect']), ...extra]
    return request({
      agent: this,
      host,
      port,
      method: incoming.method,
      path: pathUnder(url, incoming.url ?? '/'),
      headers,
    })
  }

  headersOf(answer: IncomingMessage, socket: Duplex): string[] {
    const { location } = answer.headers
    return [
      ...endToEnd(answer, ['transfer-encoding', 'location']),
      ...(location === undefined ? [] : ['Location', throughProxy(this.#target.url, location)]),
      ...(this.#verified.get(socket) ?? []).flat(),
    ]
  }
}

/** A client that followed a redirect to the enclave's own address would connect without attestation. */
function throughProxy(base: URL, location: string): string {
  if (!/^(\/|https?:)/i.test(location) || !URL.canParse(location, base.href)) return location
  const { host, pathname, search, hash } = new URL(location, base)
  if (host !== base.host) return location
  const prefix = base.pathname.replace(/\/$/, '')
  const path = `${pathname}/`.startsWith(`${prefix}/`) ? pathname.slice(prefix.length) : pathname
  return `/${path.replace(/^\/+/, '')}${search}${hash}`
}

/** The endpoint's own path and query may hold a token, so they are kept. */
function pathUnder({ pathname, search }: URL, requested: string): string {
  const [path = '', ...query] = requested.split('?')
  const queries = [search.slice(1), query.join('?')].filter(Boolean).join('&')
  return (path === '/' ? pathname : pathname.replace(/\/$/, '') + path) + (queries && `?${queries}`)
}

function endToEnd({ headers, rawHeaders }: IncomingMessage, others: readonly string[]): string[] {
  const named = (headers.connection ?? '').split(',').map((name) => name.trim().toLowerCase())
  const dropped = [...HOP_BY_HOP, ...named.filter((name) => !FRAMING.includes(name)), ...others]
  const raw = withoutPeerHeaders(rawHeaders)
  return raw.filter((_, at) => !dropped.includes(String(raw[at - (at % 2)]).toLowerCase()))
}

function messageHead(firstLine: string, headers: readonly string[]): Buffer {
  const lines = headers.map((text, at) => (at % 2 === 0 ? `${text}: ` : `${text}\r\n`))
  return Buffer.from(`${firstLine}\r\n${lines.join('')}\r\n`, 'latin1')
}

/** Reports a failure, and gives the body of the 502 that stands for it. */
type Explain = (error: unknown) => string

function forward(upstream: Upstream, incoming: IncomingMessage, response: ServerResponse, explain: Explain): void {
  const outgoing = upstream.send(incoming)
  response.once('close', () => response.writableFinished || outgoing.destroy())
  outgoing.on('error', (error) => {
    if (response.headersSent || response.destroyed) return
    incoming.unpipe(outgoing).resume()
    response.writeHead(502, { 'content-type': 'application/json' }).end(explain(error))
  })
  outgoing.once('response', (answer) => {
    try {
      response.writeHead(answer.statusCode ?? 502, upstream.headersOf(answer, answer.socket)).flushHeaders()
      pipeline(answer, response, () => {})
    } catch (error) {
      // Node reads some status codes that it refuses to write.
      outgoing.destroy(error as Error)
    }
  })
  outgoing.once('close', () => response.headersSent || response.destroy())
  incoming.pipe(outgoing)
}

/** RFC 6455, section 4.1. A length with no body behind it would make the server read the next request as the body. */
function isWebSocket({ method, headers }: IncomingMessage): boolean {
  const hasBody = Number(headers['content-length'] ?? 0) !== 0 || headers['transfer-encoding'] !== undefined
  return method === 'GET' && !hasBody && headers.upgrade?.toLowerCase() === 'websocket'
}

function tunnel(upstream: Upstream, incoming: IncomingMessage, local: Duplex, early: Buffer, explain: Explain): void {
  const upgrade = ({ headers }: IncomingMessage): string[] => [
    'Connection',
    'Upgrade',
    'Upgrade',
    headers.upgrade ?? '',
  ]
  const status = (answer: IncomingMessage): string => `HTTP/1.1 ${answer.statusCode} ${answer.statusMessage}`
  const outgoing = upstream.send(incoming, upgrade(incoming))
  let isAnswered = false
  local.on('error', () => {}).once('close', () => outgoing.destroy())
  outgoing.once('upgrade', (answer, remote: Socket, rest) => {
    isAnswered = true
    local.write(messageHead(status(answer), [...upstream.headersOf(answer, remote), ...upgrade(answer)]))
    local.write(rest)
    remote.setTimeout(0).write(early)
    pipeline(local, remote, local, () => remote.destroy())
  })
  outgoing.once('response', (answer) => {
    isAnswered = true
    local.write(messageHead(status(answer), [...upstream.headersOf(answer, answer.socket), 'Connection', 'close']))
    // The server may have stopped reading HTTP on this connection, so no other request gets it.
    outgoing.shouldKeepAlive = false
    pipeline(answer, local, () => local.destroy())
  })
  outgoing.on('error', (error) => {
    if (isAnswered || local.destroyed) return
    local.write(messageHead('HTTP/1.1 502 Bad Gateway', ['Content-Type', 'application/json', 'Connection', 'close']))
    local.end(explain(error), () => local.destroy())
  })
  outgoing.end()
}

/** Verifies the endpoint, and only then listens. Throws as `connectAttested` does. */
export async function startProxy(url: string, options: ProxyOptions): Promise<AttestedProxy> {
  const { listen, checks, allowHosts = [], onFailure } = options
  const names = isLoopback(listen.host) ? allowHosts.map((name) => name.toLowerCase()) : undefined
  const target = readTarget(url)
  const shared = forManyConnections(checks)
  const { socket, http2: _, ...endpoint } = await connectAttested(target.url, shared)
  socket.destroy()

  const explain: Explain = (cause) => {
    const message = `The request to ${target.label} failed: ${messageOf(cause)}. Check that the enclave is running.`
    const error = cause instanceof CodedError ? cause : new CodedError('UPSTREAM_FAILED', message, { cause })
    onFailure(error)
    return `${JSON.stringify({ ok: false, error: { code: error.code, message: error.message } })}\n`
  }
  const upstream = new Upstream(target, shared)
  const tunnels = new Set<Duplex>()
  let underWay = 0
  // A body may stream for as long as the enclave takes it.
  const server = createServer({ requestTimeout: 0, headersTimeout: 60_000, keepAliveTimeout: IDLE_MS })
  const budget = new ConnectionBudget(connectionsWithin(openFileLimit(), 2))
  server.on('connection', (socket) => {
    // A tunnel's pipeline alone takes all the listeners that Node allows without a warning.
    socket.setMaxListeners(socket.getMaxListeners() + 1)
    budget.admit(socket, sourceOf(socket.remoteAddress))
  })
  server.on('request', (incoming, response) => {
    const error = refusalOf(incoming, names)
    if (error) {
      response.writeHead(400, { 'content-type': 'application/json' })
      return void response.end(`${JSON.stringify({ ok: false, error })}\n`)
    }
    underWay++
    response.once('close', () => underWay--)
    forward(upstream, incoming, response, explain)
  })
  server.on('upgrade', (incoming, local, early) => {
    if (!isWebSocket(incoming) || refusalOf(incoming, names)) {
      // Java's client offers h2c on ordinary requests, bodies and all. Such a request is read again without the offer.
      const { method, url, httpVersion } = incoming
      local.unshift(Buffer.concat([messageHead(`${method} ${url} HTTP/${httpVersion}`, endToEnd(incoming, [])), early]))
      return void server.emit('connection', local)
    }
    tunnels.add(local.once('close', () => tunnels.delete(local)))
    tunnel(upstream, incoming, local, early, explain)
  })
  await once(server.listen(listen), 'listening').catch((error: unknown) => {
    const message = `The proxy cannot listen on ${listen.host}:${listen.port}: ${messageOf(error)}. Choose another address, or port 0 for any free one.`
    throw new CodedError('LISTEN_FAILED', message, { cause: error })
  })
  server.on('error', explain)

  async function close(drainMs: number): Promise<void> {
    server.close()
    const deadline = performance.now() + drainMs
    while (underWay > 0 && performance.now() < deadline) await sleep(DRAIN_POLL_MS)
    server.closeAllConnections()
    for (const local of tunnels) local.destroy()
    upstream.destroy()
  }
  return { port: (server.address() as AddressInfo).port, endpoint, close }
}
