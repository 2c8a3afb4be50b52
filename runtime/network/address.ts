import { isIPv6 } from 'node:net'

export type HostAndPort = { readonly host: string; readonly port: number }

const DEFAULT_PORTS: Readonly<Record<string, number>> = { 'http:': 80, 'ws:': 80, 'https:': 443, 'wss:': 443 }

/** Reads `host:port` or `[IPv6]:port`. */
export function parseAddress(text: string): HostAndPort | undefined {
  const [, bracketed, name, digits] = /^(?:\[([^\]]+)\]|([\w.-]{1,253})):(\d{1,5})$/.exec(text) ?? []
  const host = bracketed !== undefined && isIPv6(bracketed) ? bracketed : name
  return host === undefined || Number(digits) > 65535 ? undefined : { host: host.toLowerCase(), port: Number(digits) }
}

/** Reads an address, or takes one from a URL. */
export function parseTarget(text: string): HostAndPort | undefined {
  if (!text.includes('://') || !URL.canParse(text)) return parseAddress(text)
  const { hostname, port, protocol } = new URL(text)
  return parseAddress(`${hostname}:${port || DEFAULT_PORTS[protocol]}`)
}

export function formatAddress({ host, port }: HostAndPort): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`
}
