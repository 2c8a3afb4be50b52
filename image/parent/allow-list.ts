import { CodedError } from '../../attestation/coded-error.js'
import { formatTarget, parseTarget, type Target } from '../../runtime/network/address.js'

/** Reads `host:port`, `*.domain:port`, `*:port`, any of them with `*` for the port, and `unix:/path`. */
export function allowList(entries: readonly string[]): (target: Target) => boolean {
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
  return (target) => rules.some((rule) => rule(target))
}
