import { LRUCache } from 'lru-cache'
import { formatTarget, type HostAndPort, parseTarget, type Target } from '../../base/address.js'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { directTransport } from '../../runtime/host/network/transport.js'

const RESOLVED = { max: 4096, ttl: 600_000 } as const

export type AllowList = {
  isAllowed(target: Target): boolean
  /** The addresses of a name that is allowed, which then are too. */
  resolve(target: HostAndPort): Promise<string[]>
}

/** Reads `host:port`, `*.domain:port`, `*:port`, any of them with `*` for the port, and `unix:/path`. */
export function allowList(entries: readonly string[]): AllowList {
  const rules = entries.map((entry): ((target: Target) => boolean) => {
    const [, wildcard, rest = '', anyPort] = /^(\*\.|\*(?=:))?(.*?)(:\*)?$/.exec(entry) ?? []
    const parsed = parseTarget(`${wildcard === '*' ? 'any' : ''}${rest}${anyPort ? ':1' : ''}`)
    if (!parsed || ('path' in parsed && (wildcard || anyPort))) {
      throw new CodedError(
        'OPTION_INVALID',
        `The allowed target "${entry}" must be host:port or unix:/path. A host may be * or *.domain, and a port may be *.`,
      )
    }
    if ('path' in parsed) return (target) => formatTarget(target) === formatTarget(parsed)
    const hasHost = (host: string): boolean =>
      wildcard === '*' || (wildcard ? host.endsWith(`.${parsed.host}`) : host === parsed.host)
    return (target) =>
      'host' in target && hasHost(target.host) && (anyPort !== undefined || target.port === parsed.port)
  })
  const resolved = new LRUCache<string, true>(RESOLVED)
  const isAllowed = (target: Target): boolean =>
    rules.some((rule) => rule(target)) || resolved.has(formatTarget(target))
  return {
    isAllowed,
    async resolve(target) {
      if (!isAllowed(target))
        throw new CodedError(
          'CONNECT_NOT_ALLOWED',
          `The parent does not allow ${formatTarget(target)}. Add it with --allow.`,
        )
      const hosts = await directTransport.resolve(target).catch((error: unknown) => {
        throw new CodedError('CONNECT_FAILED', `The parent finds no address for ${target.host}: ${codeOf(error)}.`)
      })
      for (const host of hosts) resolved.set(formatTarget({ ...target, host }), true)
      return hosts
    },
  }
}
