/** An answer other than 200. Commit-Boost sends these as plain text, and its clients show that text. */
export class Refusal extends Error {
  readonly status: number
  readonly headers: Readonly<Record<string, string>>

  constructor(status: number, text: string, headers: Readonly<Record<string, string>> = {}) {
    super(text)
    this.status = status
    this.headers = headers
  }
}

export const badRequest = (problem: string): Refusal => new Refusal(400, `bad request: ${problem}`)

const STATUSES: ReadonlyMap<unknown, number> = new Map([
  ['SECRET_INVALID', 400],
  ['KEY_IMPORTED', 400],
  ['KEY_NOT_GRANTED', 403],
  ['KEY_PROTECTED', 403],
  ['ROUTE_NOT_GRANTED', 403],
  ['PROXY_LIMIT', 403],
  ['NONCE_NOT_RISING', 409],
  ['RELOAD_FAILED', 500],
  ['RELOAD_NEEDS_RESTART', 500],
  ['NO_EVIDENCE', 501],
  ['SIGNER_BUSY', 503],
  ['STORE_FULL', 507],
])

/** Undefined for an error whose text is not meant for the client. */
export function refusalFor(error: unknown): Refusal | undefined {
  if (error instanceof Refusal) return error
  const { code, message } = Object(error) as { code?: unknown; message: string }
  const status = STATUSES.get(code)
  if (status === undefined) return undefined
  return status === 400 ? badRequest(message) : new Refusal(status, `${code}: ${message}`)
}
