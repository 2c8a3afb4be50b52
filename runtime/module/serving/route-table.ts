import { CodedError } from '../../../base/coded-error.js'

const ANY_METHOD = ''
const ROUTE_NAME = /^(?:([A-Z]+) )?(\/[^\s?*]*\*?)$/

type Entry<Route> = { readonly path: string; readonly byMethod: Map<string, Route> }

export type Match<Route> = {
  readonly path: string
  readonly params: Readonly<Record<string, string>>
  /** Undefined if the path is known, but not with this method. */
  readonly route: Route | undefined
  readonly methods: ReadonlyMap<string, unknown>
}

/** Finds a request's route. A fixed path comes before patterns, and those are tried in the order of their routes. */
export class RouteTable<Route> {
  readonly #fixed = new Map<string, Entry<Route>>()
  readonly #patterns: (Entry<Route> & { readonly pattern: RegExp })[] = []

  constructor(routes: Readonly<Record<string, Route>>) {
    const entries = new Map<string, Entry<Route>>()
    for (const [name, route] of Object.entries(routes)) {
      const [, method = ANY_METHOD, path] = ROUTE_NAME.exec(name) ?? []
      if (!path) {
        throw new CodedError(
          'OPTION_INVALID',
          `The route "${name}" must be a method and a path, as in "GET /slots/:slot".`,
        )
      }
      const entry = entries.get(path) ?? { path, byMethod: new Map() }
      entries.set(path, entry)
      entry.byMethod.set(method, route)
    }
    for (const entry of entries.values()) {
      if (/\/:|\*$/.test(entry.path)) this.#patterns.push({ ...entry, pattern: patternOf(entry.path) })
      else this.#fixed.set(entry.path, entry)
    }
  }

  find(method: string, path: string): Match<Route> | undefined {
    const fixed = this.#fixed.get(path)
    let first = fixed && matchOf(fixed, method, {})
    if (first?.route) return first
    for (const entry of this.#patterns) {
      const found = entry.pattern.exec(path)
      const match = found && matchOf(entry, method, found.groups ?? {})
      if (match?.route) return match
      first ??= match ?? undefined
    }
    return first
  }
}

function matchOf<Route>(
  { path, byMethod }: Entry<Route>,
  method: string,
  params: Record<string, string>,
): Match<Route> {
  const route =
    byMethod.get(method) ?? (method === 'HEAD' ? byMethod.get('GET') : undefined) ?? byMethod.get(ANY_METHOD)
  return { path, params, route, methods: byMethod }
}

function patternOf(path: string): RegExp {
  // Also for a target that is no path, such as the whole URL that a proxy's client sends.
  if (path === '/*') return /^/
  const source = path.replace(/(?<=\/):(\w+)|\*$|[^\w/]/g, (part, name: string | undefined) => {
    if (name) return `(?<${name}>[^/]*)`
    return part === '*' ? '.*' : `\\${part}`
  })
  return new RegExp(`^${source}$`, 's')
}
