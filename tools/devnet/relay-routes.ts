// What the relay's routes share.
import { HttpError, type HttpReply, type HttpRequest, type HttpRoute, reasonOf } from 'redoubt/module'
import { apiEncoding, stringifyWithBigInts } from '../../ethereum/consensus/encodings.js'

export type Routes = Record<string, HttpRoute>

/** It writes bigints too. */
export const json = (value: unknown): HttpReply => ({
  headers: { 'content-type': apiEncoding.mediaTypes.json },
  body: stringifyWithBigInts(value),
})

/** Whatever `route` throws is its client's fault, and is told with status 400, after the `verdict` if there is one. */
export function refusing(route: HttpRoute, verdict?: string): HttpRoute {
  return async (request) => {
    try {
      return await route(request)
    } catch (error) {
      if (error instanceof HttpError) throw error
      throw new HttpError(400, verdict ? `${verdict}: ${reasonOf(error)}` : reasonOf(error))
    }
  }
}

/** The route's `:slot`. */
export function slotIn({ params: { slot = '' } }: HttpRequest): number {
  if (/^\d{1,15}$/.test(slot)) return Number(slot)
  throw new HttpError(400, 'The slot must be a whole number.')
}
