import type { Agent, Dispatcher, RequestInit as UndiciInit } from 'undici'
import { CodedError } from '../../base/coded-error.js'
import { connectAttested } from './client.js'
import { type ConnectOptions, forManyConnections, readTarget } from './client-options.js'
import { type HeaderList, peerHeaders, withoutPeerHeaders } from './peer-headers.js'

export type AttestedFetch = {
  (input: string | URL | Request, init?: RequestInit): Promise<Response>
  /** Closes the pooled connections once their requests are done. Idle ones keep no process alive. */
  close(): Promise<void>
}

/** Attesting is dear, so an idle connection is kept for longer than undici's 4 seconds, unless the server says less. */
const KEEP_ALIVE_MS = 60_000

/**
 * A `fetch` whose every connection is attested before a request is written to it, those for redirects included.
 * Responses carry the server's verified `X-Flashbots-*` headers. It rejects with the errors of `connectAttested`.
 *
 * @example
 * const fetch = createAttestedFetch({ workloadId, listener: 'da.api' })
 * const response = await fetch('https://203.0.113.7:8080/status')
 */
export function createAttestedFetch(options: ConnectOptions = {}): AttestedFetch {
  const shared = forManyConnections(options)
  let pool: Promise<Agent> | undefined

  async function attestedFetch(input: string | URL | Request, init: RequestInit = {}): Promise<Response> {
    const request = typeof input === 'object' && 'url' in input ? new Request(input, init) : undefined
    const { url } = readTarget(request?.url ?? String(input))
    pool ??= createPool(shared)
    const [{ fetch }, dispatcher] = await Promise.all([loadUndici(), pool])
    try {
      return (await fetch(url, { ...((request ? initOf(request) : init) as UndiciInit), dispatcher })) as Response
    } catch (error) {
      throw error instanceof TypeError && error.cause instanceof CodedError ? error.cause : error
    }
  }

  return Object.assign(attestedFetch, { close: async () => (await pool)?.close() })
}

const loadUndici = async () => (await import('undici')).default

/** undici takes only its own `Request` class, and not the global one. */
function initOf({ method, headers, body, signal, redirect, integrity }: Request): RequestInit {
  return { method, headers, body, signal, redirect, integrity, duplex: 'half' }
}

async function createPool(options: ConnectOptions): Promise<Agent> {
  const { Agent, Client, Pool } = await loadUndici()

  /** A client has one connection at a time, so it knows whose evidence stands behind each response. */
  function attestedClient(origin: URL): Dispatcher {
    let verified: HeaderList = []
    const client = new Client(origin, {
      allowH2: options.http2 ?? false,
      keepAliveTimeout: KEEP_ALIVE_MS,
      connect(_, callback) {
        connectAttested(origin, options).then(
          (connection) => {
            verified = peerHeaders(connection)
            // undici picks HTTP/2 by this exact name.
            callback(null, Object.assign(connection.socket, connection.http2 && { alpnProtocol: 'h2' }))
          },
          (error: Error) => callback(error, null),
        )
      },
    })
    const dispatch = client.dispatch.bind(client)
    client.dispatch = (request, handler) => {
      const onHeaders = handler.onHeaders?.bind(handler)
      handler.onHeaders = (status, raw, ...rest) => {
        const headers = [...withoutPeerHeaders(raw), ...verified.flat().map((text) => Buffer.from(text))]
        return onHeaders?.(status, headers, ...rest) ?? true
      }
      return dispatch(request, handler)
    }
    return client
  }

  return new Agent({ factory: (origin) => new Pool(origin, { factory: attestedClient }) })
}
