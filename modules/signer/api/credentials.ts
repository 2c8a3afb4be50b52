import { CodedError, type Store, serial } from 'redoubt/module'
import { digestOf, FORMAT, listStored, readStored } from '../stored.js'

const REVOKED_PREFIX = 'revoked/'
const OVERRIDES_KEY = 'jwt-overrides'
/** The admin's place among the modules' IDs, none of which is empty. */
export const ADMIN = ''

/** A secret that `/reload` set. It lapses when the provisioned one, whose digest is `over`, changes. */
type Override = { readonly secret: string; readonly over: string }
type Secrets = ReadonlyMap<string, string>

const invalid = (problem: string): CodedError => new CodedError('SECRET_INVALID', problem)
const nameOf = (id: string): string => (id === ADMIN ? 'the admin' : id)

/** Reads `id=secret,…`. No error quotes it. */
export function parseSecrets(text: string): Map<string, string> {
  const secrets = new Map<string, string>()
  for (const [at, pair] of text.trim().split(',').entries()) {
    const [, id, secret] = /^([^=]+)=(.+)$/.exec(pair.trim()) ?? []
    if (!id || !secret) throw invalid(`Entry ${at + 1} of the JWT secrets is not <module ID>=<secret>.`)
    if (secrets.has(id)) throw invalid(`Entry ${at + 1} of the JWT secrets repeats a module ID.`)
    secrets.set(id, secret)
  }
  return secrets
}

/**
 * The secrets that tokens are checked against. A revocation is of a secret and is stored, so nothing but a new secret
 * lets its module in again.
 */
export class Credentials {
  readonly #store: Store
  readonly #clients: () => readonly string[]
  readonly #inTurn = serial()
  readonly #revoked = new Set<string>()
  #provisioned: Secrets = new Map()
  #overrides: ReadonlyMap<string, Override> = new Map()

  constructor(store: Store, clients: () => readonly string[]) {
    this.#store = store
    this.#clients = clients
  }

  async load(): Promise<void> {
    for await (const [digest] of listStored(this.#store, REVOKED_PREFIX)) this.#revoked.add(digest)
    const stored = await readStored<{ overrides: [string, Override][] }>(this.#store, OVERRIDES_KEY)
    this.#overrides = new Map(stored?.overrides)
  }

  isProvisioned(who: 'admin' | 'clients'): boolean {
    return who === 'admin'
      ? this.#provisioned.has(ADMIN)
      : this.#provisioned.size > Number(this.#provisioned.has(ADMIN))
  }

  /** The clients whose provisioned secret the admin has replaced. */
  get overridden(): string[] {
    return this.#clients().filter(
      (id) => effective(id, this.#provisioned, this.#overrides) !== this.#provisioned.get(id),
    )
  }

  /** Undefined if there is none, or it is revoked. */
  secretOf(id: string): string | undefined {
    const secret = effective(id, this.#provisioned, this.#overrides)
    return secret === undefined || this.#revoked.has(digestOf(secret)) ? undefined : secret
  }

  /** Takes the `jwts` secret, and gives the clients that stay revoked. */
  async provideClients(secrets: Secrets): Promise<string[]> {
    const missing = this.#clients().find((id) => !secrets.has(id))
    if (missing !== undefined) throw invalid(`The JWT secrets have no entry for ${missing}. Add ${missing}=<secret>.`)
    await this.#provide(() => new Map([...[...this.#provisioned].filter(([id]) => id === ADMIN), ...secrets]))
    return this.#clients().filter((id) => this.secretOf(id) === undefined)
  }

  async provideAdmin(secret: string): Promise<void> {
    if (!secret) throw invalid("The admin's secret is empty.")
    if (this.#revoked.has(digestOf(secret))) throw invalid("The admin's secret has been revoked. Choose a new one.")
    await this.#provide(() => new Map([...this.#provisioned, [ADMIN, secret]]))
  }

  /** Puts these secrets over the provisioned ones. Earlier overrides stay, so that a secret once replaced never returns. */
  override(secrets: Secrets): Promise<void> {
    return this.#inTurn(() => {
      const overrides = new Map(this.#overrides)
      for (const [id, secret] of secrets) {
        if (id !== ADMIN && !this.#clients().includes(id)) {
          throw invalid(`Module ${id} not found in config, cannot override JWT secret`)
        }
        if (this.#revoked.has(digestOf(secret))) throw invalid(`That secret for ${nameOf(id)} has been revoked.`)
        overrides.set(id, { secret, over: digestOf(this.#provisioned.get(id) ?? '') })
      }
      return this.#adopt(this.#provisioned, overrides)
    })
  }

  /** Revokes the secret in use and the provisioned one beneath it. False if the client is unknown or already revoked. */
  revoke(id: string): Promise<boolean> {
    return this.#inTurn(async () => {
      const secret = this.#clients().includes(id) ? effective(id, this.#provisioned, this.#overrides) : undefined
      if (secret === undefined) return false
      const wasActive = this.secretOf(id) !== undefined
      const digests = [secret, this.#provisioned.get(id) ?? secret].map(digestOf)
      // The client is shut out even if the write fails, and asking again repeats the write.
      for (const digest of digests) this.#revoked.add(digest)
      await this.#store.batch(digests.map((digest) => ({ put: REVOKED_PREFIX + digest, value: { format: FORMAT } })))
      return wasActive
    })
  }

  #provide(next: () => Secrets): Promise<void> {
    return this.#inTurn(() => {
      const provisioned = next()
      const holds = ([id, { over }]: [string, Override]): boolean => digestOf(provisioned.get(id) ?? '') === over
      // After a restart the two secrets come one by one, and the other's overrides wait for it.
      const kept = [...this.#overrides].filter((entry) => !provisioned.has(entry[0]) || holds(entry))
      return this.#adopt(provisioned, kept.length === this.#overrides.size ? this.#overrides : new Map(kept))
    })
  }

  async #adopt(provisioned: Secrets, overrides: ReadonlyMap<string, Override>): Promise<void> {
    const owners = new Map<string, string>()
    // An overridden secret counts too, since the next reload brings it back.
    for (const id of [ADMIN, ...this.#clients()]) {
      for (const secret of new Set([provisioned.get(id), effective(id, provisioned, overrides)])) {
        if (secret === undefined) continue
        const owner = owners.get(secret)
        if (owner !== undefined) {
          throw invalid(`One JWT secret is given to ${nameOf(owner)} and ${id}, so either could act as the other.`)
        }
        owners.set(secret, id)
      }
    }
    if (overrides !== this.#overrides)
      await this.#store.put(OVERRIDES_KEY, { format: FORMAT, overrides: [...overrides] })
    this.#provisioned = provisioned
    this.#overrides = overrides
  }
}

function effective(id: string, provisioned: Secrets, overrides: ReadonlyMap<string, Override>): string | undefined {
  const override = overrides.get(id)
  return override?.over === digestOf(provisioned.get(id) ?? '') ? override.secret : provisioned.get(id)
}
