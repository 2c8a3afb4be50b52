import { isIP, SocketAddress } from 'node:net'
import type { ReverseProxy } from '../settings.js'

/** The address that failed logins count against. Undefined if the proxy's header does not give one. */
export function clientAddress(
  proxy: ReverseProxy,
  headers: NodeJS.Dict<string[]>,
  peer: string | undefined,
): string | undefined {
  if (proxy.type === 'none') return peer
  const values = headers[proxy.header] ?? []
  if (proxy.type === 'unique') return values.length === 1 ? canonical(values[0]) : undefined
  return canonical(values.join().split(',').at(-proxy.trusted_count)?.trim())
}

/** IPv6 has many spellings of one address. */
function canonical(text = ''): string | undefined {
  const family = isIP(text)
  if (family === 0 || text.includes('%')) return undefined
  return family === 4 ? text : new SocketAddress({ address: text, family: 'ipv6' }).address
}
