import { type Clock, HttpError, type HttpRequest, type Log } from 'redoubt/module'
import type { Settings } from '../settings.js'
import type { Principal } from '../signing/permissions.js'
import { clientAddress } from './client-address.js'
import { ADMIN, type Credentials } from './credentials.js'
import { LockOut } from './lock-out.js'
import { badRequest } from './refusal.js'
import { type Claims, claimsOf, claimsProblem, isSignedWith } from './tokens.js'

export type Access = { readonly settings: Settings; readonly clients: ReadonlyMap<string, Principal> }

type Login = { readonly token: string; readonly claims: Claims | undefined; readonly address: string }

/** Lets in a request whose token covers it, in Commit-Boost's order: header, address, lock-out, body, token. */
export class Authenticator {
  readonly #credentials: Credentials
  readonly #access: () => Access
  readonly #log: Log
  readonly #clock: Clock
  readonly #lockOut = new LockOut()

  constructor(
    credentials: Credentials,
    access: () => Access,
    { log, clock }: { readonly log: Log; readonly clock: Clock },
  ) {
    this.#credentials = credentials
    this.#access = access
    this.#log = log
    this.#clock = clock
  }

  /** `isOlderRoute` is a route that Commit-Boost had before its tokens named one. */
  async admitClient(request: HttpRequest, isOlderRoute: boolean): Promise<{ client: Principal; body: Buffer }> {
    const login = this.#begin(request, 'clients')
    const body = await request.body()
    const client = this.#access().clients.get(login.claims?.module ?? '')
    if (!client) throw this.#fail(login, 'it names no client of this signer')
    await this.#check(login, client.name, request.path, body, isOlderRoute && client.legacyRoute)
    return { client, body }
  }

  async admitAdmin(request: HttpRequest): Promise<Buffer> {
    if (!this.#access().settings.admin)
      throw new HttpError(403, "The admin routes need the signer's setting admin = true.")
    const login = this.#begin(request, 'admin')
    const body = await request.body()
    if (!login.claims?.admin) throw this.#fail(login, 'it lacks the claim admin')
    await this.#check(login, ADMIN, request.path, body, false)
    return body
  }

  #begin(request: HttpRequest, who: 'admin' | 'clients'): Login {
    const { authorization } = request.headers
    if (authorization === undefined) throw new HttpError(400, 'Header of type `authorization` was missing')
    const token = /^Bearer +(.+)$/i.exec(authorization)?.[1]
    if (token === undefined) throw new HttpError(400, 'invalid HTTP header (authorization)')
    const address = clientAddress(this.#access().settings.reverse_proxy, request.raw.headersDistinct, request.address)
    if (address === undefined) throw badRequest('failed to get client IP')
    this.#checkLockOut(address)
    // Clients that start before the operator has been must not lock themselves out.
    const isExpected = who === 'admin' || this.#access().clients.size > 0
    if (isExpected && !this.#credentials.isProvisioned(who)) {
      throw new HttpError(503, 'The JWT secrets have not been provisioned yet.')
    }
    return { token, claims: claimsOf(token), address }
  }

  async #check(login: Login, id: string, path: string, body: Buffer, mayBeUnbound: boolean): Promise<void> {
    const secret = this.#credentials.secretOf(id)
    if (secret === undefined) throw this.#fail(login, `${id} has no secret, or is revoked`)
    const isSigned = await isSignedWith(login.token, secret)
    if (!isSigned || !login.claims || secret !== this.#credentials.secretOf(id)) {
      throw this.#fail(login, 'it is not signed with the right secret')
    }
    const problem = claimsProblem(login.claims, { path, body, nowMs: this.#clock.now(), mayBeUnbound })
    if (problem) throw this.#fail(login, problem)
    // Guesses sent all at once have passed the first check together.
    this.#checkLockOut(login.address)
  }

  #checkLockOut(address: string): void {
    const seconds = this.#lockOut.secondsLeft(address, this.#access().settings)
    if (seconds > 0)
      throw new HttpError(429, `rate limited for ${seconds}`, {
        headers: { 'retry-after': String(Math.ceil(seconds)) },
      })
  }

  #fail({ address }: Login, reason: string): HttpError {
    this.#checkLockOut(address)
    this.#lockOut.fail(address, this.#access().settings)
    this.#log.warn(`A token was refused: ${reason}`, { address })
    return new HttpError(401, 'unauthorized')
  }
}
