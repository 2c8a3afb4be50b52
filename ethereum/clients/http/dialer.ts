// Connections to a URL through the host, with TLS ending in the module.
import { once } from 'node:events'
import { isIP, type Socket } from 'node:net'
import { connect, createSecureContext, type SecureContext } from 'node:tls'
import type { Network } from 'redoubt/module'

const HANDSHAKE_MS = 10_000

/** Opens one connection to a server. */
export type Dialer = () => Promise<Socket>

let publicRoots: SecureContext | undefined

/** `host:port`, as a `connect` grant has it. */
export function targetOf(url: string | URL): string {
  if (String(url).startsWith('unix:')) return String(url)
  const { hostname, port, protocol } = new URL(url)
  return `${hostname}:${port || (isSecure(protocol) ? 443 : 80)}`
}

const isSecure = (protocol: string): boolean => protocol === 'https:' || protocol === 'wss:'

/** Connections to a URL, with TLS for https and wss. Certificates are checked against Node's own roots, or against `ca` alone. */
export function dialerFor(network: Pick<Network, 'connect'>, url: URL, ca?: string): Dialer {
  const target = targetOf(url)
  if (!isSecure(url.protocol)) return () => network.connect(target)
  publicRoots ??= createSecureContext()
  const secureContext = ca === undefined ? publicRoots : createSecureContext({ ca })
  const host = url.hostname.replace(/^\[(.*)\]$/, '$1')
  let session: Buffer | undefined
  return async () => {
    const plain = await network.connect(target)
    const socket = connect({ socket: plain, host, servername: isIP(host) ? '' : host, secureContext, session })
    socket.on('error', () => {})
    socket.on('session', (ticket) => {
      session = ticket
    })
    const timer = setTimeout(() => socket.destroy(new Error(`no TLS handshake in ${HANDSHAKE_MS} ms`)), HANDSHAKE_MS)
    try {
      await once(socket, 'secureConnect')
      return socket
    } finally {
      clearTimeout(timer)
    }
  }
}
