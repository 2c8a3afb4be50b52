// What the operator can read on the listener `api`.
import type { Server } from 'node:http'
import { signedMessageJson } from 'redoubt/ethereum'
import { type Context, HttpError, type HttpReply, httpServer, jsonReply, reasonOf } from 'redoubt/module'
import type { Delegating } from './delegating.js'
import { registrationsFor } from './registrations.js'
import type { Settings } from './settings.js'

function notFound(): never {
  throw new HttpError(404, 'There are /delegations and, with urc_owner, /registrations.')
}

export function createApi(context: Context<Settings>, delegating: Delegating): Server {
  const delegations = (): HttpReply => {
    const made = [...delegating.made.values()].sort((a, b) => a.signed.message.slot - b.signed.message.slot)
    return jsonReply(
      made.map(({ signed, relays }) => ({
        ...signedMessageJson(signed, 'spec'),
        relays: [...relays].map(({ id }) => id),
      })),
    )
  }
  const registrations = async (): Promise<HttpReply> => {
    const owner = context.settings.urc_owner ?? notFound()
    try {
      return jsonReply(await registrationsFor(context, owner))
    } catch (error) {
      throw new HttpError(503, reasonOf(error))
    }
  }
  return httpServer({
    routes: { '/delegations': delegations, '/registrations': registrations, '/*': notFound },
    refusal: ({ status, message }) => jsonReply({ message }, status),
    onFailure: (error) => context.log.error(`A request failed: ${reasonOf(error)}`),
  })
}
