// Commit-Boost's Signer API, on the listener `api`.
import {
  type Context,
  HttpError,
  type HttpRequest,
  type HttpServerOptions,
  httpServer,
  httpsServer,
} from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { SignerMetrics } from '../metrics.js'
import { SECRETS } from '../names.js'
import type { Settings } from '../settings.js'
import type { Signer } from '../signing/signer.js'
import { ADMIN_ROUTES } from './admin-routes.js'
import { type Access, Authenticator } from './authenticator.js'
import { watchCertificate } from './certificate.js'
import { CLIENT_ROUTES, LEGACY_PATH } from './client-routes.js'
import { Credentials, parseSecrets } from './credentials.js'
import { refusals } from './refusal.js'
import { inputOf, routesFrom, STATUS_ROUTE } from './routes.js'

export type ApiParts = { readonly signer: Signer; readonly metrics: SignerMetrics; access(): Access }

export async function serveApi(context: Context<Settings>, parts: ApiParts): Promise<void> {
  const credentials = new Credentials(context.store, () => [...parts.access().clients.keys()])
  await credentials.load()
  await watchSecrets(context, credentials)
  const options: HttpServerOptions = {
    routes: routesOf(context, parts, credentials),
    limits: LIMITS,
    ...refusals(context.log),
    onReply(status, { path }) {
      const endpoint = ADMIN_ROUTES.has(path) ? 'unknown endpoint' : CLIENT_ROUTES.get(path)?.endpoint
      if (endpoint) parts.metrics.countStatus(status, endpoint)
    },
  }
  if (context.settings.tls !== 'certificate') return context.network.listen('api', httpServer(options))
  const server = httpsServer(options)
  await watchCertificate(context.secrets, server)
  context.network.listen('api', server)
}

function routesOf(
  context: Context<Settings>,
  { signer, access }: ApiParts,
  credentials: Credentials,
): HttpServerOptions['routes'] {
  const authenticator = new Authenticator(credentials, access, context)
  const checkLegacyIsOn = (): void => {
    if ([...access().clients.values()].some(({ legacyRoute }) => legacyRoute)) return
    throw new HttpError(404, 'The older route is off, because no client has legacy_route = true.')
  }
  return {
    ...STATUS_ROUTE,
    ...routesFrom(ADMIN_ROUTES, async (route, request: HttpRequest) => {
      const body = await authenticator.admitAdmin(request)
      return route.answer({ context, signer, credentials }, inputOf(request, body))
    }),
    ...routesFrom(CLIENT_ROUTES, async (route, request: HttpRequest) => {
      if (request.path === LEGACY_PATH) checkLegacyIsOn()
      const { client, body } = await authenticator.admitClient(request, route.isOlder === true)
      return route.answer(signer, client, inputOf(request, body))
    }),
    // A route that is off does not exist for any method.
    [LEGACY_PATH]() {
      checkLegacyIsOn()
      throw new HttpError(405, '', { headers: { allow: 'POST' } })
    },
  }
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
