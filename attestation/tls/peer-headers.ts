// The two headers in which Flashbots' proxies tell an application who is at the other end.
import type { EventEmitter } from 'node:events'
import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import type { Http2Session } from 'node:http2'
import { type Peer, peerOf, type VerifiedPeer } from './peer.js'

const TYPE = 'X-Flashbots-Attestation-Type'
const MEASUREMENT = 'X-Flashbots-Measurement'
const NAMES = [TYPE.toLowerCase(), MEASUREMENT.toLowerCase()]
const TDX_REGISTERS = ['mrtd', 'rtmr0', 'rtmr1', 'rtmr2', 'rtmr3']
const REQUEST_EVENTS = new Set<unknown>(['request', 'upgrade', 'connect', 'checkContinue', 'checkExpectation'])

export type HeaderList = readonly (readonly [name: string, value: string])[]

/** The measurement maps a decimal index to bare hex: MRTD and the RTMRs as 0 to 4, or each PCR by its number. */
export function peerHeaders({ type, attestation: { platform, registers } }: VerifiedPeer): HeaderList {
  const indexed = Object.entries<string | undefined>(registers).flatMap(([name, value]) => {
    const index = platform === 'tdx' ? TDX_REGISTERS.indexOf(name) : Number(/^pcr(\d+)$/.exec(name)?.[1])
    return index >= 0 && value ? [[index, value.slice(2)]] : []
  })
  return [
    [TYPE, type],
    [MEASUREMENT, JSON.stringify(Object.fromEntries(indexed))],
  ]
}

/** CGI and its heirs read an underscore in a header's name as a hyphen. */
function isPeerHeader(name: string): boolean {
  return NAMES.includes(name.toLowerCase().replaceAll('_', '-'))
}

/** Takes names and values in turn, as in `rawHeaders`, and drops whatever the sender said in the two headers. */
export function withoutPeerHeaders<Text extends string | Buffer>(raw: readonly Text[]): Text[] {
  return raw.filter((_, at) => !isPeerHeader(String(raw[at - (at % 2)])))
}

function rewrite(
  peer: Peer | undefined,
  raw: string[],
  headers: IncomingHttpHeaders,
  distinct: NodeJS.Dict<string[]> = {},
): void {
  const verified = peer?.client ? peerHeaders(peer.client) : []
  raw.splice(0, raw.length, ...withoutPeerHeaders(raw), ...verified.flat())
  for (const name of Object.keys(headers).filter(isPeerHeader)) {
    delete headers[name]
    delete distinct[name]
  }
  for (const [name, value] of verified) {
    headers[name.toLowerCase()] = value
    distinct[name.toLowerCase()] = [value]
  }
}

function rewriteRequest(request: IncomingMessage): void {
  const { rawHeaders } = request
  const peer = peerOf(request.socket)
  if (request.headers['transfer-encoding']) {
    request.once('end', () => rewrite(undefined, request.rawTrailers, request.trailers, request.trailersDistinct))
  }
  if (!peer?.client && withoutPeerHeaders(rawHeaders).length === rawHeaders.length) return
  // Node builds both tables from rawHeaders on first use, so they are read before it changes.
  rewrite(peer, rawHeaders, request.headers, request.headersDistinct)
}

/** Runs `before` ahead of every listener. Being one would not do: Node acts on whether some events have any. */
function intercept(emitter: EventEmitter, before: (event: string | symbol, values: unknown[]) => void): void {
  const emit = emitter.emit.bind(emitter)
  emitter.emit = (event: string | symbol, ...values: unknown[]): boolean => {
    before(event, values)
    return emit(event, ...values)
  }
}

/** The server's `stream` and `request` events both follow from this one, with the same objects. */
function guardSession(session: Http2Session): void {
  const peer = peerOf(session.socket)
  intercept(session, (event, [, headers, , raw]) => {
    if (event === 'stream') rewrite(peer, raw as string[], headers as IncomingHttpHeaders)
  })
}

const guarded = new WeakSet<EventEmitter>()

/**
 * Makes an `http` or cleartext `http2` server remove the `X-Flashbots-*` headers from each request before any handler
 * sees it, and set them if the client was verified. The runtime does this for modules.
 *
 * @example
 * const server = guardPeerHeaders(http.createServer((request, response) => {
 *   response.end(request.headers['x-flashbots-measurement'])
 * }))
 */
export function guardPeerHeaders<Server extends EventEmitter>(server: Server): Server {
  if (guarded.has(server)) return server
  guarded.add(server)
  const isHttp2 = isHttp2Server(server)
  intercept(server, (event, [subject]) => {
    if (isHttp2 && event === 'session') guardSession(subject as Http2Session)
    else if (!isHttp2 && REQUEST_EVENTS.has(event)) rewriteRequest(subject as IncomingMessage)
  })
  return server
}

export function isHttp2Server(server: object): boolean {
  return 'updateSettings' in server
}
