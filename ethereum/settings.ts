// Kinds of value that several built-in modules have in their settings.
import { isIPv6 } from 'node:net'
import type { Grants, Json, JsonObject, OperatorChosen } from 'redoubt/module'
import * as z from 'zod'
import { fieldOf } from '../base/fields.js'
import { targetOf } from './clients/http/dialer.js'

const MAX_ETH = 1_000_000n

function isAddress(text: string): boolean {
  const [, bracketed, port] = /^(?:\[([^\]]+)\]|[\w.-]{1,253}):(\d{1,5})$/.exec(text) ?? []
  return Number(port) <= 65535 && (bracketed === undefined || isIPv6(bracketed))
}

/** A `listen` setting: `host:port`. */
export const listenAddressSchema = z
  .string()
  .toLowerCase()
  .refine(isAddress, 'must be host:port, such as "127.0.0.1:8080"')

/** An http or https URL, or one of other `protocols`. Undefined for any other text, and for a login that cannot be decoded. */
export function parseHttpUrl(text: string, protocols = /^https?:$/): URL | undefined {
  try {
    const url = new URL(text.trim())
    decodeURIComponent(url.username + url.password)
    return protocols.test(url.protocol) ? url : undefined
  } catch {
    return undefined
  }
}

/** A setting that is an http or https URL. */
export const httpUrlSchema = z
  .string()
  .trim()
  .refine((text) => parseHttpUrl(text), 'must be an http or https URL')

/** A setting that names an execution node as `ExecutionClient` takes it: over HTTP, WebSocket or IPC. */
export const nodeUrlSchema = z
  .string()
  .trim()
  .refine(
    (text) => text.startsWith('unix:/') || parseHttpUrl(text, /^(http|ws)s?:$/),
    'must be an http(s) or ws(s) URL, or unix:/path',
  )

/** A setting in ETH, parsed to wei. A float is read by its shortest decimal form, so that 0.1 is a tenth exactly. */
export const etherAmountSchema = z.transform((eth: unknown, context): bigint => {
  const text =
    typeof eth === 'number' ? eth.toLocaleString('en', { useGrouping: false, maximumFractionDigits: 18 }) : eth
  const [, whole, fraction = ''] = (typeof text === 'string' && /^(\d{1,9})(?:\.(\d{0,18}))?$/.exec(text.trim())) || []
  const value = whole === undefined ? undefined : BigInt(whole + fraction.padEnd(18, '0'))
  if (value !== undefined && value <= MAX_ETH * 10n ** 18n) return value
  context.addIssue({ code: 'custom', message: `must be an amount of ETH, not wei, such as 0.05, from 0 to ${MAX_ETH}` })
  return z.NEVER
})

/** For a module's hooks: parses the settings that decide its grants. Throws if one was left to an operator. */
export function readMeasured<Settings>(schema: z.ZodType<Settings>, given: JsonObject): Settings {
  const result = schema.safeParse(given)
  if (result.success) return result.data
  throw new Error(`must give ${result.error.issues[0]?.path.join('.')} in the manifest itself, so that it is measured`)
}

/**
 * For a module's hooks: the `connect` grants for URLs as a manifest has them, where one may still be a reference to
 * what an operator sends.
 *
 * @example
 * const connect = connectGrants(['https://relay.example', 'unix:/run/geth.ipc'])
 */
export function connectGrants(urls: readonly (Json | undefined)[]): Grants['connect'] {
  return urls.flatMap((url) => (typeof url === 'string' ? targetOf(url.trim()) : ((url as OperatorChosen) ?? [])))
}

/** The `url` of each table in a list, as a manifest has it. */
export function urlsIn(list: Json | undefined): (Json | undefined)[] {
  return Array.isArray(list) ? list.map((each) => fieldOf(each, 'url') as Json | undefined) : []
}

/** A setting that names another module of the manifest. */
export const moduleNameSchema = z.string().regex(/^[\w-]{1,64}$/, "must be a module's name")
