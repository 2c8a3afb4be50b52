// Commit-Boost sends every answer other than 200 as plain text, and its clients show that text.
import { HttpError, type HttpOptions, type HttpReply, type Log } from 'redoubt/module'
import { LIMITS } from '../limits.js'

export const badRequest = (problem: string): HttpError => new HttpError(400, `bad request: ${problem}`)

const STATUSES: Readonly<Record<string, number>> = {
  SECRET_INVALID: 400,
  KEY_IMPORTED: 400,
  KEY_NOT_GRANTED: 403,
  KEY_PROTECTED: 403,
  ROUTE_NOT_GRANTED: 403,
  PROXY_LIMIT: 403,
  NONCE_NOT_RISING: 409,
  RELOAD_FAILED: 500,
  RELOAD_NEEDS_RESTART: 500,
  NO_EVIDENCE: 501,
  SIGNER_BUSY: 503,
  STORE_FULL: 507,
}

/** How the API refuses, on its listener and on the bus alike. */
export function refusals<Raw>(log: Log): Pick<HttpOptions<Raw>, 'statuses' | 'refusal' | 'onFailure'> {
  const onFailure = (error: unknown, { path }: { readonly path: string }): void =>
    log.error('A request failed', { path, error })
  return {
    statuses: STATUSES,
    onFailure,
    refusal(error, request) {
      if (error.code === 'STORE_FULL') onFailure(error, request)
      return inCommitBoostsWords(error)
    },
  }
}

function inCommitBoostsWords({ status, code, message }: HttpError): HttpReply {
  switch (code) {
    case undefined:
      return plainText(status, message)
    case 'NOT_FOUND':
    case 'METHOD_NOT_ALLOWED':
      return plainText(status, '')
    case 'BODY_TOO_LARGE':
      return plainText(400, `bad request: length limit exceeded: a body may have ${LIMITS.bodyBytes} bytes`)
    case 'BODY_CUT_SHORT':
      return plainText(400, 'bad request: the body was cut short')
    case 'INTERNAL':
      return plainText(status, 'internal error')
    default:
      return plainText(status, status === 400 ? `bad request: ${message}` : `${code}: ${message}`)
  }
}

function plainText(status: number, body: string): HttpReply {
  return { status, headers: { 'content-type': 'text/plain; charset=utf-8' }, body }
}
