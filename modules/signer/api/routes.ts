// What the Signer API's routes do the same on its listener and on the bus.
import { stringifyWithBigInts } from 'redoubt/ethereum'
import type { HttpReply, HttpRequest, HttpRoute } from 'redoubt/module'
import type * as z from 'zod'
import { readJson } from './json.js'

/** A request that has been let in. */
export type Input = { query(): URLSearchParams; json<Value>(schema: z.ZodType<Value>): Value }

export function inputOf(request: HttpRequest<unknown>, body: Buffer): Input {
  return { query: () => request.query, json: (schema) => readJson(schema, body, request.headers['content-type']) }
}

/** `answer` gives the JSON to send, or undefined for an empty 200. */
export function routesFrom<Route extends { readonly method: string }, Raw>(
  table: ReadonlyMap<string, Route>,
  answer: (route: Route, request: HttpRequest<Raw>) => Promise<unknown>,
): Record<string, HttpRoute<Raw>> {
  const routes: Record<string, HttpRoute<Raw>> = {}
  for (const [path, route] of table) {
    routes[`${route.method} ${path}`] = async (request) => replyOf(await answer(route, request))
  }
  return routes
}

export const STATUS_ROUTE = { 'GET /status': (): HttpReply => replyOf(undefined) }

function replyOf(value: unknown): HttpReply {
  return value === undefined
    ? {}
    : { headers: { 'content-type': 'application/json' }, body: stringifyWithBigInts(value) }
}
