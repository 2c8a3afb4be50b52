import type { Chain } from 'redoubt/ethereum'
import { CodedError, type Hex, type Store } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import { FORMAT, listStored, PREFIXES } from '../stored.js'
import { generateKey, type Key } from './schemes.js'

const KEYS_A_WRITE = 256

/** `recalled` is a key that the store says was generated. Whoever holds the store's key could have put it there. */
export type Origin = 'imported' | 'generated' | 'recalled'
export type HeldKey = Key & { readonly origin: Origin }
export type ProxyKey = HeldKey & { readonly module: string; readonly delegator: Hex; readonly delegation: Hex }

type StoredProxy = Omit<ProxyKey, 'id' | 'origin'> & { readonly isGenerated: boolean }

/** The signer's keys. Imported validator keys exist only in memory; generated ones and proxies are in the store too. */
export class Keyring {
  readonly #store: Store
  /** A delegation holds on one chain only. */
  readonly #proxyPrefix: string
  readonly #generated = new Map<Hex, HeldKey>()
  readonly #proxies = new Map<string, Map<Hex, ProxyKey>>()
  #imported = new Map<Hex, HeldKey>()
  #pubkeys: Hex[] | undefined

  constructor(store: Store, chain: Chain) {
    this.#store = store
    this.#proxyPrefix = `${PREFIXES.proxy}${chain.genesisForkVersion}/`
  }

  get pubkeys(): readonly Hex[] {
    this.#pubkeys ??= [...new Set([...this.#imported.keys(), ...this.#generated.keys()])].sort()
    return this.#pubkeys
  }

  get proxyCount(): number {
    return [...this.#proxies.values()].reduce((sum, { size }) => sum + size, 0)
  }

  async load(): Promise<void> {
    for await (const [id, { secret }] of listStored<Pick<Key, 'secret'>>(this.#store, PREFIXES.generated)) {
      this.#generated.set(id as Hex, {
        scheme: 'bls',
        id: id as Hex,
        secret: new Uint8Array(secret),
        origin: 'recalled',
      })
    }
    for await (const [id, stored] of listStored<StoredProxy>(this.#store, this.#proxyPrefix)) {
      const { scheme, secret, module, delegator, delegation, isGenerated } = stored
      const origin = isGenerated ? 'recalled' : 'imported'
      this.addProxy({ scheme, id: id as Hex, secret: new Uint8Array(secret), origin, module, delegator, delegation })
    }
  }

  validator(pubkey: Hex): HeldKey | undefined {
    return this.#generated.get(pubkey) ?? this.#imported.get(pubkey)
  }

  isGenerated(pubkey: Hex): boolean {
    return this.#generated.has(pubkey)
  }

  proxiesOf(module: string): ReadonlyMap<Hex, ProxyKey> {
    return this.#proxies.get(module) ?? new Map()
  }

  /** Generates validator keys until there are `count`. None is ever deleted. */
  async generate(count: number): Promise<Hex[]> {
    const made: Hex[] = []
    while (this.#generated.size < count) {
      const length = Math.min(KEYS_A_WRITE, count - this.#generated.size)
      const keys = Array.from({ length }, () => generateKey('bls'))
      await this.#store.batch(
        keys.map(({ id, secret }) => ({ put: PREFIXES.generated + id, value: { format: FORMAT, secret } })),
      )
      for (const key of keys) this.#generated.set(key.id, { ...key, origin: 'generated' })
      made.push(...keys.map(({ id }) => id))
      this.#pubkeys = undefined
    }
    return made
  }

  /** Replaces the imported validator keys, and adds the proxies that are new. */
  async import(keys: readonly Key[], proxies: readonly ProxyKey[]): Promise<{ loaded: number; removed: number }> {
    const fresh = this.#newAmong(proxies)
    for (let at = 0; at < fresh.length; at += KEYS_A_WRITE) {
      const part = fresh.slice(at, at + KEYS_A_WRITE)
      await this.#store.batch(part.map((proxy) => this.changeFor(proxy)))
      for (const proxy of part) this.addProxy(proxy)
    }
    const imported = new Map(keys.map((key): [Hex, HeldKey] => [key.id, { ...key, origin: 'imported' }]))
    const removed = [...this.#imported.keys()].filter((pubkey) => !imported.has(pubkey)).length
    this.#imported = imported
    this.#pubkeys = undefined
    return { loaded: imported.size, removed }
  }

  /** Throws unless the module has room for `more` proxies. */
  checkRoom(module: string, more: number): void {
    if (this.proxiesOf(module).size + more <= LIMITS.proxiesOfModule) return
    throw new CodedError(
      'PROXY_LIMIT',
      `${module} would pass the limit of ${LIMITS.proxiesOfModule} proxy keys. Use those that it has.`,
    )
  }

  /** The write that makes a proxy last. */
  changeFor({ id, origin, ...proxy }: ProxyKey): { put: string; value: unknown } {
    return { put: this.#proxyPrefix + id, value: { format: FORMAT, ...proxy, isGenerated: origin !== 'imported' } }
  }

  /** For a proxy that is in the store. */
  addProxy(proxy: ProxyKey): void {
    this.#proxies.set(proxy.module, (this.#proxies.get(proxy.module) ?? new Map()).set(proxy.id, proxy))
  }

  #newAmong(proxies: readonly ProxyKey[]): ProxyKey[] {
    const owners = new Map([...this.#proxies].flatMap(([module, own]) => [...own.keys()].map((id) => [id, module])))
    const added = new Map<string, number>()
    return proxies.filter(({ id, module }) => {
      const owner = owners.get(id)
      if (owner === module) return false
      if (owner !== undefined) {
        throw new CodedError('KEYSTORE_INVALID', `The proxy ${id} is given to ${module}, but belongs to ${owner}.`)
      }
      owners.set(id, module)
      added.set(module, (added.get(module) ?? 0) + 1)
      this.checkRoom(module, added.get(module) ?? 0)
      return true
    })
  }
}
