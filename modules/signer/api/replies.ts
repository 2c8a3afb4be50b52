// What the Signer API does the same on its listener and on the bus.

import { writeJson } from 'redoubt/ethereum'
import type { Log } from 'redoubt/module'
import type { ApiReply, ApiRequest } from '../contract.js'
import type { Principal } from '../signing/permissions.js'
import type { Signer } from '../signing/signer.js'
import { CLIENT_ROUTES, type Input } from './client-routes.js'
import { readJson } from './json.js'
import { Refusal, refusalFor } from './refusal.js'

export function splitUrl(url: string): [path: string, query: string] {
  const [, path = '', query = ''] = /^([^?]*)(.*)$/s.exec(url) ?? []
  return [path, query]
}

export function inputOf(query: string, body: Buffer, contentType: string | undefined): Input {
  return { query: new URLSearchParams(query), json: (schema) => readJson(schema, body, contentType) }
}

export function checkMethod(method: string | undefined, expected: 'GET' | 'POST'): void {
  const allowed = expected === 'GET' ? ['GET', 'HEAD'] : ['POST']
  if (!allowed.includes(method ?? '')) throw new Refusal(405, '', { allow: allowed.join() })
}

/** `answer` gives the JSON to send, or undefined for an empty 200. */
export async function replyTo(path: string, log: Log, answer: () => unknown): Promise<ApiReply> {
  try {
    const reply = await answer()
    if (reply === undefined) return { status: 200, headers: {}, body: '' }
    return { status: 200, headers: { 'content-type': 'application/json' }, body: writeJson(reply) }
  } catch (error) {
    const refusal = refusalFor(error)
    if (!refusal || refusal.status === 507) log.error('A request failed', { path, error })
    const { status, message, headers } = refusal ?? new Refusal(500, 'internal error')
    return { status, headers: { ...headers, 'content-type': 'text/plain; charset=utf-8' }, body: message }
  }
}

/** The routes for modules, and none of the admin's. */
export function answerOnBus(
  signer: Signer,
  caller: Principal,
  { method, url, contentType, body }: ApiRequest,
  log: Log,
): Promise<ApiReply> {
  const [path, query] = splitUrl(url)
  return replyTo(path, log, () => {
    if (path === '/status') return checkMethod(method, 'GET')
    const route = CLIENT_ROUTES.get(path)
    if (!route) throw new Refusal(404, '')
    checkMethod(method, route.method)
    return route.answer(signer, caller, inputOf(query, Buffer.from(body), contentType))
  })
}
