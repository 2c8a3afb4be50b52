import type { Server } from 'node:http'
import { BUILDER_FORKS } from 'redoubt/ethereum'
import {
  CodedError,
  codeOf,
  HttpError,
  type HttpReply,
  type HttpRequest,
  type HttpRoute,
  httpServer,
  jsonReply,
  messageOf,
} from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Endpoint } from '../metrics.js'
import { slotQuerySchema } from '../record-schemas.js'
import type { SlotRecord } from '../records.js'
import { relaysReport } from '../relays/report.js'
import type { Sidecar } from '../sidecar.js'
import { blindedBlock, header, register, status } from './builder-routes.js'

const STATUSES: Readonly<Record<string, number>> = {
  REQUEST_INVALID: 400,
  FORK_UNSUPPORTED: 400,
  RELOAD_UNAVAILABLE: 403,
  NOT_ACCEPTABLE: 406,
  REQUEST_TOO_LARGE: 413,
  MEDIA_UNSUPPORTED: 415,
  RELOAD_FAILED: 500,
  NO_RELAY: 502,
  NOT_REGISTERED: 502,
  NOT_DELIVERED: 502,
  BUSY: 503,
}

/** The routes that metrics count. */
const PATHS = {
  header: '/eth/v1/builder/header/:slot/:parentHash/:proposer',
  block1: '/eth/v1/builder/blinded_blocks',
  block2: '/eth/v2/builder/blinded_blocks',
  register: '/eth/v1/builder/validators',
  status: '/eth/v1/builder/status',
  reload: '/reload',
} as const satisfies Record<Endpoint, string>

const ENDPOINTS = new Map<string | undefined, Endpoint>(
  Object.entries(PATHS).map(([endpoint, path]) => [path, endpoint as Endpoint]),
)

/** `current` gives the sidecar of the moment, which a request then keeps through any reload. */
export function createApi(current: () => Sidecar, requestReload: () => Promise<void>): Server {
  const { log, metrics } = current()
  return httpServer({
    routes: routesOf(current, requestReload),
    limits: { ...LIMITS, bodyBytes: LIMITS.registrationsBytes },
    statuses: STATUSES,
    refusal({ status, message }, { route }) {
      const endpoint = ENDPOINTS.get(route)
      if (status < 500 && endpoint) log.warn(`A request was refused: ${message}`, { endpoint })
      return jsonReply({ code: status, message }, status)
    },
    onFailure: (error) => log.error('A request failed', { error }),
    onReply(status, { route }) {
      const endpoint = ENDPOINTS.get(route)
      if (endpoint) metrics.answered(endpoint, status)
    },
  })
}

function routesOf(current: () => Sidecar, requestReload: () => Promise<void>): Record<string, HttpRoute> {
  return {
    [`GET ${PATHS.header}`]: (request) => header(current(), request),
    [`POST ${PATHS.block1}`]: (request) => blindedBlock(current(), request, 1),
    [`POST ${PATHS.block2}`]: (request) => blindedBlock(current(), request, 2),
    [`POST ${PATHS.register}`]: (request) => register(current(), request),
    [`GET ${PATHS.status}`]: (request) => status(current(), request),
    [`POST ${PATHS.reload}`]: () => reload(requestReload),
    'POST /eth/v1/builder/execution_payload_bid/*': refuseGloas,
    'POST /eth/v1/builder/builder_preferences/*': refuseGloas,
    'POST /eth/v1/builder/beacon_blocks': refuseGloas,
    'GET /redoubt/v1/relays': () => jsonReply(relaysReport(current())),
    'GET /redoubt/v1/slots': ({ query }) => jsonReply(readSlots(current(), query)),
    'GET /redoubt/v1/slots/:slot': (request) => oneSlot(current(), request),
    // mev-boost answers here, and health checks rely on it.
    'GET /': () => jsonReply({}),
  }
}

async function reload(requestReload: () => Promise<void>): Promise<HttpReply> {
  await requestReload().catch((error: unknown) => {
    throw codeOf(error) === 'RELOAD_UNAVAILABLE' ? error : new CodedError('RELOAD_FAILED', messageOf(error))
  })
  return { status: 200 }
}

function refuseGloas(): never {
  const supported = [...BUILDER_FORKS.keys()].join(', ')
  throw new CodedError('FORK_UNSUPPORTED', `This route belongs to gloas; the supported forks are ${supported}.`)
}

function readSlots({ records }: Sidecar, query: Iterable<[string, string]>): SlotRecord[] {
  const numbers = Object.fromEntries([...query].map(([key, text]) => [key, Number(text)]))
  const { data, error } = slotQuerySchema.safeParse(numbers)
  if (data) return records.read(data)
  const [issue] = error.issues
  throw new CodedError('REQUEST_INVALID', `${issue?.path.join('.') || 'The request'}: ${issue?.message}.`)
}

function oneSlot(sidecar: Sidecar, { params: { slot } }: HttpRequest): HttpReply {
  if (!slot) throw new HttpError(404, 'There is no such route.')
  const [record] = readSlots(sidecar, [['slot', slot]])
  if (record) return jsonReply(record)
  throw new HttpError(404, `Slot ${Number(slot)} is not among the ${sidecar.settings.record_slots} that are kept.`)
}
