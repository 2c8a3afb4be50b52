import type { HttpTransportConfig, Transport } from 'viem'
import { type ConnectOptions, readTarget } from './client-options.js'
import { createAttestedFetch } from './fetch.js'

export type AttestedHttpOptions = ConnectOptions & {
  /** The options of viem's own `http` transport, such as `batch`, `retryCount` and `timeout`. */
  http?: Omit<HttpTransportConfig, 'fetchFn'> | undefined
}

/** Not a literal, so that no bundler copies viem in: it tells its errors by their class, which a copy would not share. */
const VIEM: string = 'viem'

/**
 * A viem transport that sends JSON-RPC only over attested connections. A refusal is the `cause` of viem's error.
 *
 * @example
 * const client = createPublicClient({ transport: attestedHttp('https://203.0.113.7:8545', { workloadId }) })
 * console.log(await client.getBlockNumber())
 */
export function attestedHttp(url: string | URL, { http = {}, ...options }: AttestedHttpOptions = {}): Transport {
  const { href } = readTarget(String(url)).url
  const fetchFn = createAttestedFetch(options)
  const { key = 'attestedHttp', name = 'Attested HTTP JSON-RPC', methods } = http
  return (client) => {
    let inner: Promise<ReturnType<Transport>> | undefined
    const request = (async (...call: Parameters<ReturnType<Transport>['request']>) => {
      inner ??= import(VIEM).then((viem: typeof import('viem')) => viem.http(href, { ...http, fetchFn })(client))
      return (await inner).request(...call)
    }) as ReturnType<Transport>['request']
    return { config: { key, name, type: 'http', methods, request }, request, value: { url: href } }
  }
}
