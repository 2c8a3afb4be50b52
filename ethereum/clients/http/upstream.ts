import {
  Agent,
  type ClientRequest,
  type IncomingHttpHeaders,
  type IncomingMessage,
  type OutgoingHttpHeaders,
  request,
} from 'node:http'
import type { Socket } from 'node:net'
import { readBounded } from '../../../base/bounded-read.js'
import { CodedError } from '../../../base/coded-error.js'
import type { Dialer } from './dialer.js'

const IDLE_MS = 90_000
const IDLE_CONNECTIONS = 8
/** The host opens 64 at a time for a module, and a server that never answers must not hold them all. */
const DIALS_AT_ONCE = 4
/** A body in tiny chunks costs far more than its size says. */
const FREE_CHUNKS = 8192
const BYTES_A_CHUNK = 256
const INTERIM_REPLIES = 8
const LONGEST_TIMER_MS = 2 ** 31 - 1

/** One request to an `HttpUpstream`, with the limits on its reply. */
export type UpstreamRequest = {
  readonly method: 'GET' | 'POST'
  readonly path: string
  readonly headers?: OutgoingHttpHeaders
  readonly body?: Uint8Array | undefined
  /** On the clock of `performance.now()`. */
  readonly deadline: number
  readonly maxBytes: number
}

/** A whole reply, of any status. */
export type UpstreamReply = { readonly status: number; readonly headers: IncomingHttpHeaders; readonly body: Buffer }

/** Runs `action` at a time of `performance.now()`, once whatever had arrived by then has been read. */
export function atDeadline(deadline: number, action: () => void): NodeJS.Timeout {
  return setTimeout(setImmediate, Math.min(LONGEST_TIMER_MS, Math.max(1, deadline - performance.now())), action)
}

/**
 * An HTTP server that a module talks to and does not trust: every exchange has a deadline and a size. Connections are
 * kept, and `dial` makes each new one.
 *
 * @example
 * const url = new URL('https://relay.example')
 * const relay = new HttpUpstream(url, dialerFor(context.network, url))
 * const deadline = performance.now() + 500
 * const { status } = await relay.send({ method: 'GET', path: '/eth/v1/builder/status', deadline, maxBytes: 1024 })
 */
export class HttpUpstream {
  readonly #agent = new Agent({ keepAlive: true, timeout: IDLE_MS, maxFreeSockets: IDLE_CONNECTIONS })
  readonly #dial: Dialer
  readonly #waiting: (() => void)[] = []
  #dialling = 0
  /** What every request carries: the host, and a URL's user and password. */
  readonly headers: OutgoingHttpHeaders

  constructor(url: URL, dial: Dialer) {
    this.#dial = dial
    const login = Buffer.from(decodeURIComponent(`${url.username}:${url.password}`))
    this.headers = { host: url.host, ...(url.password && { authorization: `Basic ${login.toString('base64')}` }) }
    const createConnection = ({ deadline }: UpstreamRequest, done: (error: unknown, socket?: Socket) => void): void =>
      void this.connect(deadline).then((socket) => done(null, socket), done)
    Object.assign(this.#agent, { createConnection })
  }

  /** A connection of the caller's own. */
  async connect(deadline: number): Promise<Socket> {
    if (this.#dialling < DIALS_AT_ONCE) this.#dialling++
    else await new Promise<void>((resolve) => this.#waiting.push(resolve))
    try {
      if (performance.now() >= deadline) throw timedOut()
      return (await this.#dial()).on('error', () => {})
    } finally {
      const next = this.#waiting.shift()
      if (next) next()
      else this.#dialling--
    }
  }

  /** Starts a request whose reply the caller reads as it comes. */
  open({ method, path, headers, body, deadline }: Omit<UpstreamRequest, 'maxBytes'>): ClientRequest {
    const all = { ...this.headers, ...headers, ...(body && { 'content-length': body.length }) }
    const options = { agent: this.#agent, method, path, headers: all, setHost: false, deadline }
    return request(options).end(body)
  }

  /** Rejects with `TIMEOUT`, `REPLY_TOO_LARGE` or the connection's error. */
  send(exchange: UpstreamRequest): Promise<UpstreamReply> {
    return new Promise((resolve, reject) => {
      const sent = this.open(exchange)
      let isSettled = false
      const settle = (outcome: UpstreamReply | Promise<UpstreamReply> | Error): void => {
        if (isSettled) return
        isSettled = true
        clearTimeout(timer)
        if (!(outcome instanceof Error)) return void resolve(outcome)
        sent.destroy()
        reject(outcome)
      }
      const timer = atDeadline(exchange.deadline, () => settle(timedOut()))
      let hasReply = false
      let interim = 0
      sent.on('information', () => {
        if (++interim > INTERIM_REPLIES) settle(tooLarge(`${INTERIM_REPLIES} interim replies`))
      })
      sent.on('upgrade', (_, socket) => {
        socket.destroy()
        settle(new Error('it switched protocols'))
      })
      sent.on('error', (error: NodeJS.ErrnoException) => {
        // The server may have closed an idle connection just as it was taken.
        const isStale = sent.reusedSocket && !hasReply && (error.code === 'ECONNRESET' || error.code === 'EPIPE')
        if (!isSettled) settle(isStale ? this.send(exchange) : error)
      })
      sent.on('response', (response) => {
        hasReply = true
        readReply(response, exchange.maxBytes, settle)
      })
    })
  }

  /** Closes idle connections now, and the others when their requests end. */
  close(): void {
    this.#agent.maxFreeSockets = 0
    for (const socket of Object.values(this.#agent.freeSockets).flat()) socket?.destroy()
  }
}

const timedOut = (): CodedError => new CodedError('TIMEOUT', 'it did not answer by the deadline')
const tooLarge = (limit: string): CodedError => new CodedError('REPLY_TOO_LARGE', `it sent more than ${limit}`)

function readReply(
  response: IncomingMessage,
  maxBytes: number,
  settle: (outcome: UpstreamReply | Error) => void,
): void {
  const { statusCode: status = 0, headers } = response
  const overLimit = (): Error => tooLarge(`the limit of ${maxBytes} bytes`)
  if (Number(headers['content-length']) > maxBytes) {
    response.on('error', () => {})
    settle(overLimit())
    return
  }
  let pieces = 0
  const onPiece = (_: number, total: number): void => {
    if (++pieces > FREE_CHUNKS + total / BYTES_A_CHUNK) throw tooLarge(`${FREE_CHUNKS} tiny pieces`)
  }
  readBounded(response, { maxBytes, tooLarge: overLimit, onPiece }).then(
    (body) => settle({ status, headers, body }),
    settle,
  )
}
