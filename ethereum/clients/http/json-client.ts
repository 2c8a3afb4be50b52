import type { Network } from 'redoubt/module'
import { parseJson } from '../../../base/json-body.js'
import { dialerFor } from './dialer.js'
import { type Reply, Upstream } from './upstream.js'

const MAX_REPLY_BYTES = 32 * 2 ** 20
const MAX_REPLY_VALUES = 1_000_000

export type JsonRequest = {
  readonly timeoutMs: number
  readonly body?: unknown
  /** POST if there is a body, unless given. */
  readonly method?: 'GET' | 'POST' | undefined
}

/** The start of a reply's text, fit for a log line. */
export function excerpt({ status, body }: Reply): string {
  const text = body.toString('latin1', 0, 200).replace(/[^ -~]+/g, ' ')
  return `it answered ${status}${text.trim() && `: ${text.trim()}`}`
}

/** Providers put their tokens in the path or in the query, so both are kept. */
export function routeUnder(base: string, route: string): URL {
  const url = new URL(base)
  const [path, query] = route.split('?')
  url.pathname = url.pathname.replace(/\/+$/, '') + path
  url.search = [url.search.slice(1), query].filter(Boolean).join('&')
  return url
}

/** Requests to nodes and services, over connections that are kept by origin. No error quotes a URL's path. */
export class JsonClient {
  readonly #network: Pick<Network, 'connect'>
  readonly #upstreams = new Map<string, Upstream>()

  constructor(network: Pick<Network, 'connect'>) {
    this.#network = network
  }

  upstream(url: URL): Upstream {
    const key = `${url.username}:${url.password}@${url.origin}`
    const upstream = this.#upstreams.get(key) ?? new Upstream(url, dialerFor(this.#network, url))
    this.#upstreams.set(key, upstream)
    return upstream
  }

  send(address: string | URL, { timeoutMs, body, method }: JsonRequest): Promise<Reply> {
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
    if (reply.status !== 200) throw new Error(excerpt(reply))
    return parseJson(reply.body, MAX_REPLY_VALUES)
  }

  /** A JSON-RPC call's result. */
  async call(address: string, method: string, params: readonly unknown[], timeoutMs: number): Promise<unknown> {
    const body = { jsonrpc: '2.0', id: 1, method, params }
    const { result, error } = Object(await this.request(address, { timeoutMs, body }))
    if (error) throw new Error(`${method} failed: ${String(error.message).slice(0, 200)}`)
    return result
  }
}
