import { shareAcrossBundles } from '../../../base/shared-class.js'

/**
 * A refusal whose message the client is meant to see. The server's own have one of these codes: `NOT_FOUND`,
 * `METHOD_NOT_ALLOWED`, `BODY_TOO_LARGE`, `BODY_CUT_SHORT`, `BODY_INVALID`, `SERVER_FULL` and `INTERNAL`.
 *
 * @example
 * throw new HttpError(429, 'Try again in a minute.', { headers: { 'retry-after': '60' } })
 */
export class HttpError extends Error {
  override name = 'HttpError'
  readonly status: number
  readonly code: string | undefined
  readonly headers: Readonly<Record<string, string>>

  constructor(
    status: number,
    message: string,
    { code, headers = {} }: { readonly code?: string; readonly headers?: Readonly<Record<string, string>> } = {},
  ) {
    super(message)
    this.status = status
    this.code = code
    this.headers = headers
  }
}
shareAcrossBundles(HttpError, 'HttpError')

export function bodyTooLarge(maxBytes: number): HttpError {
  return new HttpError(413, `The body is over the limit of ${maxBytes} bytes.`, { code: 'BODY_TOO_LARGE' })
}
