import type { http as viemHttp } from 'viem'
import { type ConnectOptions, readTarget } from './client-options.js'
import { createAttestedFetch } from './fetch.js'
import type { HttpOptions, RequestFunction, Transport } from './viem-types.js'

export type AttestedHttpOptions = ConnectOptions & {
  /** The options of viem's own `http` transport, such as `batch`, `retryCount` and `timeout`. */
  http?: HttpOptions | undefined
}

type Viem = { readonly http: typeof viemHttp }

/** Not literals, so that no bundler puts viem into a module. package.json's `imports` names the copy. */
const VIEM: string = 'viem'
const VIEM_COPY: string = '#viem-copy'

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
    let inner: Promise<RequestFunction> | undefined
    const request: RequestFunction = async (call, requestOptions) => {
      inner ??= loadViem().then((viem) => viem.http(href, { ...http, fetchFn })(client).request as RequestFunction)
      return (await inner)(call, requestOptions)
    }
    return { config: { key, name, type: 'http', methods, request }, request, value: { url: href } }
  }
}

/** The program's own viem comes first, as viem tells its errors by their class, which a copy does not share. */
async function loadViem(): Promise<Viem> {
  const installed = await import(VIEM).then(
    (viem: Viem) => viem,
    () => undefined,
  )
  return installed && (await usesGivenFetch(installed)) ? installed : import(VIEM_COPY)
}

/** An old viem ignores `fetchFn`, and would send every call unattested. The URL of this trial leads nowhere. */
async function usesGivenFetch(viem: Viem): Promise<boolean> {
  let isUsed = false
  const fetchFn = async (): Promise<Response> => {
    isUsed = true
    return Response.json({ result: null })
  }
  try {
    await viem.http('data:,', { fetchFn, retryCount: 0 })({}).request({ method: 'eth_chainId' })
  } catch {
    // Only whether it was called counts.
  }
  return isUsed
}
