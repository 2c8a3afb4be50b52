import type { OutgoingHttpHeaders } from 'node:http'
import type { Network } from 'redoubt/module'
import { parseJson } from '../../../base/json-body.js'
import { JsonRpcClient, type JsonRpcOptions } from '../json-rpc/client.js'
import { dialerFor } from './dialer.js'
import { readEvents } from './event-stream.js'
import { HttpUpstream, type UpstreamReply } from './upstream.js'

const MAX_REPLY_BYTES = 32 * 2 ** 20
const MAX_REPLY_VALUES = 1_000_000

type EventsRequest = {
  /** The most that one event may hold. */
  readonly maxBytes: number
  readonly headers?: OutgoingHttpHeaders | undefined
  readonly signal?: AbortSignal | undefined
}

type JsonRequest = {
  readonly timeoutMs: number
  readonly body?: unknown
  /** POST if there is a body, unless given. */
  readonly method?: 'GET' | 'POST' | undefined
}

/** A reply's status and the start of its text, fit for a log line: "it answered 503: busy". */
export function describeReply({ status, body }: UpstreamReply): string {
  const text = body.toString('latin1', 0, 200).replace(/[^ -~]+/g, ' ')
  return `it answered ${status}${text.trim() && `: ${text.trim()}`}`
}

/** A route's URL under a server's. Providers put their tokens in the path or in the query, so both are kept. */
export function urlUnder(base: string, route: string): URL {
  const url = new URL(base)
  const [path, query] = route.split('?')
  url.pathname = url.pathname.replace(/\/+$/, '') + path
  url.search = [url.search.slice(1), query].filter(Boolean).join('&')
  return url
}

/**
 * Requests to nodes and services, over connections that are kept by origin. Each has a deadline, and its reply a limit
 * of 32 MiB. No error quotes a URL's path, which may hold a token.
 *
 * @example
 * const http = new HttpClient(context.network)
 * const duties = await http.request('https://relay.example/relay/v1/builder/validators', { timeoutMs: 2000 })
 */
export class HttpClient {
  readonly #network: Pick<Network, 'connect'>
  readonly #upstreams = new Map<string, HttpUpstream>()

  constructor(network: Pick<Network, 'connect'>) {
    this.#network = network
  }

  /** The connections to a URL's origin, for a request that is not JSON. */
  upstream(url: URL): HttpUpstream {
    const key = `${url.username}:${url.password}@${url.origin}`
    const upstream = this.#upstreams.get(key) ?? new HttpUpstream(url, dialerFor(this.#network, url))
    this.#upstreams.set(key, upstream)
    return upstream
  }

  /** The reply, whatever its status. A `body` is sent as JSON. */
  send(address: string | URL, { timeoutMs, body, method }: JsonRequest): Promise<UpstreamReply> {
    const url = new URL(address)
    return this.upstream(url).send({
      method: method ?? (body === undefined ? 'GET' : 'POST'),
      path: url.pathname + url.search,
      headers: { accept: 'application/json', ...(body !== undefined && { 'content-type': 'application/json' }) },
      body: body === undefined ? undefined : Buffer.from(JSON.stringify(body)),
      deadline: performance.now() + timeoutMs,
      maxBytes: MAX_REPLY_BYTES,
    })
  }

  /** The JSON of a reply with status 200. */
  async request(address: string | URL, request: JsonRequest): Promise<unknown> {
    const reply = await this.send(address, request)
    if (reply.status !== 200) throw new Error(describeReply(reply))
    return parseJson(reply.body, MAX_REPLY_VALUES)
  }

  /** A JSON-RPC server, over these same connections. */
  jsonRpc(address: string | URL, options?: JsonRpcOptions): JsonRpcClient {
    return new JsonRpcClient((body, timeoutMs) => this.request(address, { body, timeoutMs }), options)
  }

  /**
   * Gives `onData` the data of each server-sent event, until the stream ends, is silent for two minutes, or `signal`
   * aborts. Rejects if it cannot be opened, with the `status` if there was one; with `REPLY_TOO_LARGE`; or with what
   * `onData` throws.
   */
  async events(
    address: string | URL,
    { maxBytes, headers, signal }: EventsRequest,
    onData: (data: string) => void,
  ): Promise<void> {
    signal?.throwIfAborted()
    const url = new URL(address)
    const stream = this.upstream(url).open({
      method: 'GET',
      path: url.pathname + url.search,
      headers: { ...headers, accept: 'text/event-stream' },
      deadline: Infinity,
    })
    const end = (): void => void stream.destroy()
    signal?.addEventListener('abort', end)
    await readEvents(stream, maxBytes, onData).finally(() => signal?.removeEventListener('abort', end))
  }
}
