// Commit-Boost's Signer API as the service `api`: the routes for modules, and none of the admin's.
import { httpRouter, type Log, type WholeRequest } from 'redoubt/module'
import type { ApiReply, ApiRequest } from '../bus/messages.js'
import { LIMITS } from '../limits.js'
import type { Principal } from '../signing/permissions.js'
import type { Signer } from '../signing/signer.js'
import { CLIENT_ROUTES, type ClientRoute } from './client-routes.js'
import { refusals } from './refusal.js'
import { inputOf, routesFrom, STATUS_ROUTE } from './routes.js'

export type ApiOnBus = (caller: Principal, request: ApiRequest) => Promise<ApiReply>

type BusRequest = WholeRequest & { readonly caller: Principal }

export function apiOnBus(signer: Signer, log: Log): ApiOnBus {
  const clientRoutes = routesFrom<ClientRoute, BusRequest>(CLIENT_ROUTES, async (route, request) =>
    route.answer(signer, request.raw.caller, inputOf(request, await request.body())),
  )
  const answer = httpRouter<BusRequest>({
    routes: { ...STATUS_ROUTE, ...clientRoutes },
    limits: { bodyBytes: LIMITS.bodyBytes },
    ...refusals(log),
  })
  return async (caller, { method, url, contentType, body }) => {
    const reply = await answer({ method, url, headers: { 'content-type': contentType }, body, caller })
    return { status: reply.status, headers: reply.headers ?? {}, body: String(reply.body ?? '') }
  }
}
