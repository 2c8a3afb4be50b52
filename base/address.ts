import { isIPv6 } from 'node:net'

export type HostAndPort = { readonly host: string; readonly port: number }

const DEFAULT_PORTS: Readonly<Record<string, number>> = { 'http:': 80, 'ws:': 80, 'https:': 443, 'wss:': 443 }

/** Reads `host:port` or `[IPv6]:port`. */
export function parseAddress(text: string): HostAndPort | undefined {
  const [, bracketed, name, digits] = /^(?:\[([^\]]+)\]|([\w.-]{1,253})):(\d{1,5})$/.exec(text) ?? []
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : name
  return host === undefined || Number(digits) > 65535 ? undefined : { host: host.toLowerCase(), port: Number(digits) }
}

export type Target = HostAndPort | { readonly path: string }

/** Reads an address, `unix:/path`, or the address in a URL. */
export function parseTarget(text: string): Target | undefined {
  if (/^unix:\/[^\0]{1,106}$/.test(text)) return { path: text.slice('unix:'.length) }
  if (!text.includes('://') || !URL.canParse(text)) return parseAddress(text)
  const { hostname, port, protocol } = new URL(text)
  return parseAddress(`${hostname}:${port || DEFAULT_PORTS[protocol]}`)
}

export function formatTarget(target: Target): string {
  return 'path' in target ? `unix:${target.path}` : formatAddress(target)
}

export function formatAddress({ host, port }: HostAndPort): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`
}
