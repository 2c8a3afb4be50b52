// Which requests the proxy turns down. Whatever it passes on arrives with the URL's token, over a trusted channel.
import type { IncomingMessage } from 'node:http'
import { isIP } from 'node:net'

export type Refusal = { readonly code: string; readonly message: string }

export function isLoopback(host: string): boolean {
  return /^(127\.[\d.]+|::1|localhost)$/.test(host)
}

/** `names` is undefined if any `Host` will do. */
export function refusalOf({ url = '', headers }: IncomingMessage, names?: readonly string[]): Refusal | undefined {
  const [path = ''] = url.split('?')
  if (!path.startsWith('/') || /([/\\]|%2f|%5c)(\.|%2e){2}([/\\;#]|%2f|%5c|$)/i.test(path)) {
    return { code: 'PATH_REFUSED', message: 'The path must start with "/" and have no ".." segment.' }
  }
  // A web page can point a name of its own at 127.0.0.1, and then read the answers.
  const name = (headers.host ?? 'localhost').replace(/:\d*$/, '').toLowerCase()
  if (!names || name === 'localhost' || isIP(name.replace(/^\[|\]$/g, '')) || names.includes(name)) return undefined
  return { code: 'HOST_REFUSED', message: 'Call the proxy by its address or as localhost, or pass --allow-host.' }
}
