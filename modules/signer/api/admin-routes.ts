import { type Context, codeOf, HttpError, messageOf } from 'redoubt/module'
import * as z from 'zod'
import type { Settings } from '../settings.js'
import type { Signer } from '../signing/signer.js'
import { ADMIN, type Credentials, parseSecrets } from './credentials.js'
import { recordAnswer } from './record-answer.js'
import { badRequest } from './refusal.js'
import type { Input } from './routes.js'

export type AdminParts = {
  readonly context: Context<Settings>
  readonly signer: Signer
  readonly credentials: Credentials
}

export type AdminRoute = { readonly method: 'GET' | 'POST'; answer(parts: AdminParts, input: Input): Promise<unknown> }

const secretList = z.string().transform((text, context) => {
  try {
    return parseSecrets(text)
  } catch (error) {
    context.issues.push({ code: 'custom', message: messageOf(error), input: undefined })
    return z.NEVER
  }
})

const reloadRequest = z.object({ jwt_secrets: secretList.nullish(), admin_secret: z.string().min(1).nullish() })
const revokeRequest = z.object({ module_id: z.string() })

const routes: Record<string, AdminRoute> = {
  '/reload': {
    method: 'POST',
    async answer({ context, credentials }, { json }) {
      const request = json(reloadRequest)
      // First, so that the request can give a secret to a client that the new settings add.
      await context.requestReload().catch((error: unknown) => {
        if (codeOf(error) !== 'RELOAD_UNAVAILABLE') throw error
      })
      const secrets = new Map(request.jwt_secrets)
      if (request.admin_secret) secrets.set(ADMIN, request.admin_secret)
      await credentials.override(secrets)
      context.log.info('Reloaded by the admin', { overriddenSecrets: secrets.size })
    },
  },
  '/revoke_jwt': {
    method: 'POST',
    async answer({ context, credentials }, { json }) {
      const { module_id: client } = json(revokeRequest)
      if (!(await credentials.revoke(client))) throw new HttpError(404, 'module id not found')
      context.log.warn('A client was revoked', { client })
    },
  },
  '/record': {
    method: 'GET',
    async answer({ signer }, { query }) {
      const module = query().get('module')
      if (module === null) throw badRequest('name the module, as in /record?module=<name>')
      return recordAnswer(query(), (range) => signer.record.read(module, range))
    },
  },
}

export const ADMIN_ROUTES: ReadonlyMap<string, AdminRoute> = new Map(Object.entries(routes))
