// What a route is given, and what it gives back.
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { parseJson } from '../../../base/json-body.js'
import { firstProblem, type Schema } from '../schema.js'
import { HttpError } from './http-error.js'
import type { HttpLimits } from './limits.js'

/** A request as a route sees it. */
export type HttpRequest<Raw = IncomingMessage> = {
  readonly method: string
  /** The URL up to its query, as it was sent. */
  readonly path: string
  /** The path in the route's name, such as `/slots/:slot`. Undefined if no route has this path. */
  readonly route: string | undefined
  /** What each `:name` in the route stood for, as it was sent. It can be empty. */
  readonly params: Readonly<Record<string, string>>
  readonly query: URLSearchParams
  readonly headers: IncomingHttpHeaders
  /** The client's IP address. */
  readonly address: string | undefined
  /** Aborts if the client goes away before it has its whole reply. */
  readonly signal: AbortSignal
  /** Node's own request. Do not read its body, as that would pass the limits by. */
  readonly raw: Raw
  /** The whole body, up to `limits.bodyBytes` or a lower `maxBytes`. Nothing is read until a route asks. */
  body(maxBytes?: number): Promise<Buffer>
  /** The body as JSON, parsed by `schema`. Anything else is refused with status 400. */
  json<Value>(schema: Schema<Value>): Promise<Value>
}

/** A route's answer. The status is 200 unless given. An async iterable is sent piece by piece, as the client reads. */
export type HttpReply = {
  readonly status?: number | undefined
  readonly headers?: Readonly<Record<string, string>> | undefined
  readonly body?: string | Uint8Array | AsyncIterable<string | Uint8Array> | undefined
}

/**
 * A reply with `value` as its JSON body.
 *
 * @example
 * const routes = { 'GET /status': () => jsonReply({ ok: true }) }
 */
export function jsonReply(value: unknown, status = 200): HttpReply {
  return { status, headers: { 'content-type': 'application/json' }, body: JSON.stringify(value) }
}

export type RequestHead = {
  readonly method?: string | undefined
  readonly url?: string | undefined
  readonly headers: IncomingHttpHeaders
}

/** The part of a request that depends on how it came. */
export type Carrier = {
  readonly address: string | undefined
  readonly signal: AbortSignal
  readBody(maxBytes: number): Promise<Buffer>
}

export class RoutedRequest<Raw extends RequestHead> implements HttpRequest<Raw> {
  readonly method: string
  readonly path: string
  readonly headers: IncomingHttpHeaders
  readonly address: string | undefined
  readonly raw: Raw
  route: string | undefined
  params: Readonly<Record<string, string>> = {}
  readonly #carrier: Carrier
  readonly #limits: HttpLimits
  #body: Promise<Buffer> | undefined

  constructor(raw: Raw, carrier: Carrier, limits: HttpLimits) {
    this.method = raw.method ?? ''
    this.path = raw.url?.split('?', 1)[0] ?? ''
    this.headers = raw.headers
    this.address = carrier.address
    this.raw = raw
    this.#carrier = carrier
    this.#limits = limits
  }

  get query(): URLSearchParams {
    return new URLSearchParams(this.raw.url?.slice(this.path.length))
  }

  get signal(): AbortSignal {
    return this.#carrier.signal
  }

  // Arrow functions, so that a route can destructure them.
  readonly body = (maxBytes = Infinity): Promise<Buffer> => {
    this.#body ??= this.#carrier.readBody(Math.min(maxBytes, this.#limits.bodyBytes))
    return this.#body
  }

  readonly json = async <Value>(schema: Schema<Value>): Promise<Value> => {
    const result = await schema['~standard'].validate(parseBody(await this.body(), this.#limits.values))
    if (result.issues) throw bodyInvalid(firstProblem(result.issues, 'The body'))
    return result.value
  }
}

export function parseBody(body: Buffer, maxValues: number): unknown {
  try {
    return parseJson(body, maxValues)
  } catch (error) {
    // The parser's own message would quote the body.
    throw bodyInvalid(error instanceof RangeError ? `The body is refused: ${error.message}` : 'The body is not JSON')
  }
}

function bodyInvalid(message: string): HttpError {
  return new HttpError(400, message, { code: 'BODY_INVALID' })
}
