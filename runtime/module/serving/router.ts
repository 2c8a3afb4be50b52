// From a request to its reply: finding the route, and turning what it throws into a refusal.
import type { IncomingMessage } from 'node:http'
import { codeOf, messageOf } from '../../../base/coded-error.js'
import { bodyTooLarge, HttpError } from './http-error.js'
import { type HttpLimits, limitsOf } from './limits.js'
import {
  type Carrier,
  type HttpReply,
  type HttpRequest,
  jsonReply,
  type RequestHead,
  RoutedRequest,
} from './messages.js'
import { type Match, RouteTable } from './route-table.js'

/** Answers one request. To refuse it, throw an `HttpError`, or an error whose code is in `statuses`. */
export type HttpRoute<Raw = IncomingMessage> = (request: HttpRequest<Raw>) => HttpReply | Promise<HttpReply>

/** What `httpServer` and `httpRouter` take. */
export type HttpOptions<Raw = IncomingMessage> = {
  /**
   * By method and path, as in `GET /slots/:slot`. A final `*` stands for any rest of the path, and a name without a
   * method for any method. A route for GET answers HEAD too.
   */
  readonly routes: Readonly<Record<string, HttpRoute<Raw>>>
  readonly limits?: Partial<HttpLimits>
  /** The status for each error code whose message clients may see. Any other error is a 500 that says nothing. */
  readonly statuses?: Readonly<Record<string, number>>
  /** Words a refusal. Unless given, it is the JSON `{ code: <status>, message }`. */
  refusal?(error: HttpError, request: HttpRequest<Raw>): HttpReply
  /** Hears of each error that the client was not told of. Unless given, it goes to standard error. */
  onFailure?(error: unknown, request: HttpRequest<Raw>): void
  /** Hears of each reply, refusals included, for metrics. */
  onReply?(status: number, request: HttpRequest<Raw>): void
}

export class Router<Raw extends RequestHead> {
  readonly limits: HttpLimits
  readonly #options: HttpOptions<Raw>
  readonly #table: RouteTable<HttpRoute<Raw>>

  constructor(options: HttpOptions<Raw>) {
    this.limits = limitsOf(options.limits)
    this.#options = options
    this.#table = new RouteTable(options.routes)
  }

  /** Rejects if no reply could be sent. `onReply` comes after `send`, so that metrics never delay a reply. */
  async answer(raw: Raw, carrier: Carrier, send: (reply: HttpReply) => unknown): Promise<void> {
    const request = new RoutedRequest(raw, carrier, this.limits)
    let reply: HttpReply
    try {
      try {
        reply = await this.#routeFor(request)(request)
      } catch (error) {
        reply = this.#refuse(error, request)
      }
      const sent = send(reply)
      this.#options.onReply?.(reply.status ?? 200, request)
      await sent
    } catch (error) {
      this.#report(error, request)
      throw error
    }
  }

  #routeFor(request: RoutedRequest<Raw>): HttpRoute<Raw> {
    const match = this.#table.find(request.method, request.path)
    if (!match) throw new HttpError(404, 'There is no such route.', { code: 'NOT_FOUND' })
    request.route = match.path
    request.params = match.params
    if (!match.route) throw methodNotAllowed(match)
    return match.route
  }

  #refuse(error: unknown, request: HttpRequest<Raw>): HttpReply {
    let shown = error instanceof HttpError ? error : this.#byCode(error)
    if (!shown) {
      this.#report(error, request)
      shown = new HttpError(500, 'Internal error. See the log.', { code: 'INTERNAL' })
    }
    const { status, message, headers } = shown
    const reply = this.#options.refusal?.(shown, request) ?? jsonReply({ code: status, message }, status)
    return { status: reply.status ?? status, headers: { ...headers, ...reply.headers }, body: reply.body }
  }

  #byCode(error: unknown): HttpError | undefined {
    const { statuses = {} } = this.#options
    const code = codeOf(error)
    const status = code !== undefined && Object.hasOwn(statuses, code) ? statuses[code] : undefined
    return status === undefined ? undefined : new HttpError(status, messageOf(error), { code })
  }

  #report(error: unknown, request: HttpRequest<Raw>): void {
    if (this.#options.onFailure) this.#options.onFailure(error, request)
    else console.error(error)
  }
}

function methodNotAllowed({ methods }: Match<unknown>): HttpError {
  const names = [...methods.keys()]
  const allow = [...new Set(names.flatMap((name) => (name === 'GET' ? [name, 'HEAD'] : name)))].join()
  return new HttpError(405, `This route takes ${names.join(' or ')}.`, {
    code: 'METHOD_NOT_ALLOWED',
    headers: { allow },
  })
}

/** A whole request that came some other way than over a socket. */
export type WholeRequest = RequestHead & { readonly body?: Uint8Array | undefined }

/**
 * The routes of `httpServer` without a server, for requests that come over the bus or from a test. A route finds what
 * was passed in as `request.raw`.
 *
 * @example
 * const answer = httpRouter({ routes: { 'GET /status': () => jsonReply({ ok: true }) } })
 * const { status, body } = await answer({ method: 'GET', url: '/status', headers: {} })
 */
export function httpRouter<Raw extends WholeRequest = WholeRequest>(
  options: HttpOptions<Raw>,
): (request: Raw) => Promise<HttpReply & { readonly status: number }> {
  const router = new Router(options)
  const { signal } = new AbortController()
  return (raw) => {
    const readBody = async (maxBytes: number): Promise<Buffer> => {
      const body = Buffer.from(raw.body ?? [])
      if (body.length > maxBytes) throw bodyTooLarge(maxBytes)
      return body
    }
    return new Promise((resolve, reject) => {
      const send = (reply: HttpReply): void => resolve({ ...reply, status: reply.status ?? 200 })
      router.answer(raw, { address: undefined, signal, readBody }, send).catch(reject)
    })
  }
}
