// Commit-Boost's Signer API, on the listener `api`.
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import type { Context } from 'redoubt/module'
import { SECRETS } from '../contract.js'
import { LIMITS } from '../limits.js'
import type { SignerMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import type { Signer } from '../signing/signer.js'
import { ADMIN_ROUTES, type AdminParts } from './admin-routes.js'
import { type Access, Gate } from './authenticator.js'
import { watchCertificate } from './certificate.js'
import { CLIENT_ROUTES, type Input, LEGACY_PATH } from './client-routes.js'
import { Credentials, parseSecrets } from './credentials.js'
import { Refusal } from './refusal.js'
import { checkMethod, inputOf, replyTo, splitUrl } from './replies.js'

const SERVER_OPTIONS = {
  maxHeaderSize: LIMITS.headerBytes,
  headersTimeout: LIMITS.requestMs,
  requestTimeout: LIMITS.requestMs,
  connectionsCheckingInterval: 1000,
  // Longer than the 90 s for which Commit-Boost's client keeps a connection, so that it is the one to close it.
  keepAliveTimeout: 120_000,
} as const

export type ApiParts = { readonly signer: Signer; readonly metrics: SignerMetrics; present(): Access }
type Parts = ApiParts & AdminParts & { readonly gate: Gate }

export async function serveApi(context: Context<Settings>, api: ApiParts): Promise<void> {
  const credentials = new Credentials(context.store, () => [...api.present().clients.keys()])
  await credentials.load()
  await watchSecrets(context, credentials)
  const parts: Parts = { ...api, context, credentials, gate: new Gate(credentials, api.present, context.log) }
  const handler = (request: IncomingMessage, response: ServerResponse): void => void respond(parts, request, response)
  if (context.settings.tls !== 'certificate')
    return context.network.listen('api', createServer(SERVER_OPTIONS, handler))
  const server = createTlsServer({ ...SERVER_OPTIONS, handshakeTimeout: LIMITS.requestMs }, handler)
  await watchCertificate(context.secrets, server)
  context.network.listen('api', server)
}

async function watchSecrets({ secrets, grants, log }: Context<Settings>, credentials: Credentials): Promise<void> {
  const textOf = (value: Uint8Array): string => new TextDecoder().decode(value).replace(/(?<![\r\n])[\r\n]+$/, '')
  if (grants.secrets.includes(SECRETS.adminJwt)) {
    await secrets.watch(SECRETS.adminJwt, (value) => credentials.provideAdmin(textOf(value)))
  }
  if (!grants.secrets.includes(SECRETS.jwts)) return
  await secrets.watch(SECRETS.jwts, async (value) => {
    const revoked = await credentials.provideClients(parseSecrets(textOf(value)))
    const { overridden: clients } = credentials
    if (clients.length > 0) log.warn('These clients keep the secrets that the admin gave them', { clients })
    if (revoked.length === 0) return undefined
    log.warn('These clients stay revoked until they get new secrets', { clients: revoked })
    return `still revoked: ${revoked.join(', ')}`
  })
}

async function respond(parts: Parts, request: IncomingMessage, response: ServerResponse): Promise<void> {
  const [path, query] = splitUrl(request.url ?? '')
  const { status, headers, body } = await replyTo(path, parts.context.log, () => answer(parts, request, path, query))
  response.statusCode = status
  for (const [name, value] of Object.entries(headers)) response.setHeader(name, value)
  response.end(body)
  const endpoint = ADMIN_ROUTES.has(path) ? 'unknown endpoint' : CLIENT_ROUTES.get(path)?.endpoint
  if (endpoint) parts.metrics.countStatus(response.statusCode, endpoint)
}

/** Resolves with the JSON to send, or with undefined for an empty 200. */
async function answer(parts: Parts, request: IncomingMessage, path: string, query: string): Promise<unknown> {
  const input = (body: Buffer): Input => inputOf(query, body, request.headers['content-type'])
  if (path === '/status') return checkMethod(request.method, 'GET')
  const adminRoute = ADMIN_ROUTES.get(path)
  if (adminRoute) {
    checkMethod(request.method, adminRoute.method)
    return adminRoute.answer(parts, input(await parts.gate.admitAdmin(request, path)))
  }
  const route = CLIENT_ROUTES.get(path)
  if (!route) throw new Refusal(404, '')
  if (path === LEGACY_PATH && ![...parts.present().clients.values()].some(({ legacyRoute }) => legacyRoute)) {
    throw new Refusal(404, 'The older route is off, because no client has legacy_route = true.')
  }
  checkMethod(request.method, route.method)
  const { client, body } = await parts.gate.admitClient(request, path, route.isOlder === true)
  return route.answer(parts.signer, client, input(body))
}
