import { createServer, type IncomingMessage, type Server, type ServerResponse } from 'node:http'
import { BUILDER_FORKS } from 'redoubt/ethereum'
import { CodedError } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Endpoint } from '../metrics.js'
import { relaysReport, slotsReport } from '../reports.js'
import type { Sidecar } from '../sidecar.js'
import { type Answer, blindedBlock, type Call, header, register, status } from './builder-routes.js'

const SERVER_OPTIONS = {
  maxHeaderSize: LIMITS.headerBytes,
  headersTimeout: LIMITS.requestMs,
  requestTimeout: LIMITS.requestMs,
  // Longer than an epoch, so that the beacon node is the one to close, and never sends a block into a closing socket.
  keepAliveTimeout: 600_000,
} as const

const STATUSES: ReadonlyMap<unknown, number> = new Map([
  ['REQUEST_INVALID', 400],
  ['FORK_UNSUPPORTED', 400],
  ['RELOAD_UNAVAILABLE', 403],
  ['NOT_FOUND', 404],
  ['METHOD_NOT_ALLOWED', 405],
  ['NOT_ACCEPTABLE', 406],
  ['REQUEST_TOO_LARGE', 413],
  ['MEDIA_UNSUPPORTED', 415],
  ['RELOAD_FAILED', 500],
  ['NO_RELAY', 502],
  ['NOT_REGISTERED', 502],
  ['NOT_DELIVERED', 502],
  ['BUSY', 503],
])

type Route = readonly [method: string, path: RegExp, answer: (call: Call) => Answer | Promise<Answer>, Endpoint?]

const json = (status: number, value: unknown): Answer => ({
  status,
  headers: { 'content-type': 'application/json' },
  body: Buffer.from(JSON.stringify(value)),
})

function routesOf(requestReload: () => Promise<void>): readonly Route[] {
  const reload = async (): Promise<Answer> => {
    await requestReload().catch(({ code, message }) => {
      throw new CodedError(code === 'RELOAD_UNAVAILABLE' ? code : 'RELOAD_FAILED', message)
    })
    return { status: 200 }
  }
  return [
    ['GET', /^\/eth\/v1\/builder\/header\/([^/]*)\/([^/]*)\/([^/]*)$/, header, 'header'],
    ['POST', /^\/eth\/v2\/builder\/blinded_blocks$/, (call) => blindedBlock(call, 2), 'block2'],
    ['POST', /^\/eth\/v1\/builder\/blinded_blocks$/, (call) => blindedBlock(call, 1), 'block1'],
    ['POST', /^\/eth\/v1\/builder\/validators$/, register, 'register'],
    ['GET', /^\/eth\/v1\/builder\/status$/, status, 'status'],
    ['POST', /^\/eth\/v1\/builder\/(execution_payload_bid\/|builder_preferences\/|beacon_blocks$)/, refuseGloas],
    ['POST', /^\/reload$/, reload, 'reload'],
    ['GET', /^\/redoubt\/v1\/relays$/, ({ sidecar }) => json(200, relaysReport(sidecar))],
    ['GET', /^\/redoubt\/v1\/slots$/, ({ sidecar, request }) => json(200, slotsReport(sidecar, queryOf(request)))],
    ['GET', /^\/redoubt\/v1\/slots\/([^/]+)$/, slot],
    // mev-boost answers here, and health checks rely on it.
    ['GET', /^\/$/, () => json(200, {})],
  ]
}

function refuseGloas(): never {
  const supported = [...BUILDER_FORKS.keys()].join(', ')
  throw new CodedError('FORK_UNSUPPORTED', `This route belongs to gloas; the supported forks are ${supported}.`)
}

function queryOf({ url = '' }: IncomingMessage): unknown {
  return Object.fromEntries([...new URLSearchParams(url.split('?')[1])].map(([key, text]) => [key, Number(text)]))
}

function slot({ sidecar, parts }: Call): Answer {
  const [record] = slotsReport(sidecar, { slot: Number(parts[0]) })
  if (record) return json(200, record)
  throw new CodedError(
    'NOT_FOUND',
    `Slot ${Number(parts[0])} is not among the ${sidecar.settings.record_slots} that are kept.`,
  )
}

export function createApi(current: () => Sidecar, requestReload: () => Promise<void>): Server {
  const routes = routesOf(requestReload)
  return createServer(SERVER_OPTIONS, (request, response) => void respond(routes, current(), request, response))
}

async function respond(
  routes: readonly Route[],
  sidecar: Sidecar,
  request: IncomingMessage,
  response: ServerResponse,
): Promise<void> {
  const path = request.url?.split('?', 1)[0] ?? ''
  const [method, pattern, handle, endpoint] = routes.find(([, pattern]) => pattern.test(path)) ?? []
  let answer: Answer
  try {
    if (!pattern || !handle) throw new CodedError('NOT_FOUND', 'There is no such route.')
    if (request.method !== method && (request.method !== 'HEAD' || method !== 'GET')) {
      throw new CodedError('METHOD_NOT_ALLOWED', `This route takes ${method}.`)
    }
    answer = await handle({ sidecar, request, response, parts: pattern.exec(path)?.slice(1) ?? [] })
  } catch (error) {
    answer = refusalFor(error, sidecar, endpoint)
  }
  const { status, headers, body } = answer
  response.writeHead(status, status === 204 ? headers : { ...headers, 'content-length': body?.length ?? 0 }).end(body)
  if (endpoint) sidecar.metrics.answered(endpoint, status)
}

function refusalFor(error: unknown, { log }: Sidecar, endpoint: Endpoint | undefined): Answer {
  const { code, message } = error as CodedError
  const status = STATUSES.get(code)
  if (status === undefined) log.error('A request failed', { error })
  else if (status < 500 && endpoint) log.warn(`A request was refused: ${message}`, { endpoint })
  return json(status ?? 500, { code: status ?? 500, message: status ? message : 'Internal error. See the log.' })
}
