import { CodedError } from '../../../base/coded-error.js'

/** What a server takes from its clients. docs/serving.md says what happens at each limit. */
export type HttpLimits = {
  /** One request's body. 1 MiB unless given. */
  readonly bodyBytes: number
  /** All open bodies and unread replies. At least twice `bodyBytes`. 64 MiB or four bodies, whichever is more, unless given. */
  readonly heldBytes: number
  /** One request's headers. 16 KiB unless given. */
  readonly headerBytes: number
  /** The values in one JSON body. 100,000 unless given. */
  readonly values: number
  /** How long a request may take to arrive, and a new connection may stay silent. 20 s unless given. */
  readonly requestMs: number
  /** How long a connection is kept between two requests. 120 s unless given. */
  readonly idleMs: number
  /** Open connections. 8192 unless given, and fewer under a low limit on open files. */
  readonly connections: number
  /** Requests on one connection that wait for their replies. 128 unless given. */
  readonly pipelined: number
}

/** Fills in the defaults, and refuses limits that could not be kept. */
export function limitsOf(given: Partial<HttpLimits> = {}): HttpLimits {
  const bodyBytes = checkLimit('bodyBytes', given.bodyBytes ?? 2 ** 20)
  return {
    bodyBytes,
    heldBytes: checkLimit('heldBytes', given.heldBytes ?? Math.max(64 * 2 ** 20, 4 * bodyBytes), 2 * bodyBytes),
    headerBytes: checkLimit('headerBytes', given.headerBytes ?? 16 * 2 ** 10),
    values: checkLimit('values', given.values ?? 100_000),
    requestMs: checkLimit('requestMs', given.requestMs ?? 20_000),
    idleMs: checkLimit('idleMs', given.idleMs ?? 120_000),
    connections: checkLimit('connections', given.connections ?? 8192),
    pipelined: checkLimit('pipelined', given.pipelined ?? 128),
  }
}

export function checkLimit(name: string, value: number, least = 1): number {
  if (Number.isSafeInteger(value) && value >= least) return value
  throw new CodedError('OPTION_INVALID', `limits.${name} is ${value}; it must be a whole number of at least ${least}.`)
}
