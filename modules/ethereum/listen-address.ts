import { isIPv6 } from 'node:net'
import * as z from 'zod'

function isAddress(text: string): boolean {
  const [, bracketed, port] = /^(?:\[([^\]]+)\]|[\w.-]{1,253}):(\d{1,5})$/.exec(text) ?? []
  return Number(port) <= 65535 && (bracketed === undefined || isIPv6(bracketed))
}

/** A built-in module's `listen` setting. */
export const listenAddress = z.string().toLowerCase().refine(isAddress, 'must be host:port, such as "127.0.0.1:8080"')
