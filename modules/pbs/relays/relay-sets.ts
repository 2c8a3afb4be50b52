// Which relays serve which validator.
import { CodedError, type Hex } from 'redoubt/module'
import { loadKeys, type Sources } from '../key-loaders/index.js'
import type { MuxSettings, Settings } from '../settings.js'
import { type Link, linkKey, openLink, type Reach } from './link.js'
import { Relay, type RelayParts } from './relay.js'
import type { RelaySettings } from './settings.js'

export type RelaySet = {
  readonly mux: string | undefined
  readonly relays: readonly Relay[]
  readonly timeoutMs: number
  readonly lateMs: number
}

type Mux = { readonly settings: MuxSettings; readonly set: RelaySet; loaded: readonly Hex[] }

export class RelaySets {
  /** Every relay once. Registrations and blocks go to all of them. */
  readonly all: readonly Relay[]
  readonly #links = new Map<string, Link>()
  readonly #usual: RelaySet
  readonly #muxes: readonly Mux[]
  readonly #sources: Sources
  #byKey: ReadonlyMap<Hex, RelaySet> = new Map()

  /** Takes over the connections of `former` that it still needs. */
  constructor(settings: Settings, parts: Reach & RelayParts, former?: RelaySets) {
    const inherited = former ? former.#links : undefined
    const distinct = new Map<Link, Relay>()
    const relayOf = (entry: RelaySettings): Relay => {
      const key = linkKey(entry)
      const link = this.#links.get(key) ?? inherited?.get(key) ?? openLink(entry, parts)
      const relay = new Relay(entry, link, settings, parts)
      this.#links.set(key, link)
      if (!distinct.has(link)) distinct.set(link, relay)
      return relay
    }
    const setOf = (entry: Pick<MuxSettings, 'relays'> & Partial<MuxSettings>): RelaySet => ({
      mux: entry.id,
      relays: entry.relays.map(relayOf),
      timeoutMs: entry.timeout_get_header_ms ?? settings.timeout_get_header_ms,
      lateMs: entry.late_in_slot_time_ms ?? settings.late_in_slot_time_ms,
    })
    this.#usual = setOf({ relays: settings.relays })
    this.#muxes = settings.mux.map((entry) => ({ settings: entry, set: setOf(entry), loaded: [] }))
    this.all = [...distinct.values()]
    const timeoutMs = settings.http_timeout_seconds * 1000
    this.#sources = {
      chainId: settings.chain.id,
      node: settings.rpc_url ? parts.client.jsonRpc(settings.rpc_url, { name: 'the node', timeoutMs }) : undefined,
      ssvNodeApiUrl: settings.ssv_node_api_url,
      ssvPublicApiUrl: settings.ssv_public_api_url,
      request: (url, body, method) => parts.client.request(url, { timeoutMs, body, method }),
    }
  }

  for(validator: Hex): RelaySet {
    return this.#byKey.get(validator) ?? this.#usual
  }

  /** Runs every loader. Gives the number of keys in each mux. */
  async load(): Promise<Record<string, number>> {
    for (const mux of this.#muxes) {
      if (mux.settings.loader) mux.loaded = await loadKeys(mux.settings.loader, this.#sources)
    }
    this.#byKey = index(this.#muxes)
    return Object.fromEntries(this.#muxes.map((mux) => [mux.settings.id, keysOf(mux).size]))
  }

  /** Runs the loaders that ask for it. One that fails keeps its former keys. */
  async refresh(onFailure: (mux: string, error: unknown) => void): Promise<void> {
    for (const mux of this.#muxes) {
      const { id, loader } = mux.settings
      if (!loader?.enable_refreshing) continue
      try {
        const loaded = await loadKeys(loader, this.#sources)
        this.#byKey = index(this.#muxes.map((other) => (other === mux ? { ...mux, loaded } : other)))
        mux.loaded = loaded
      } catch (error) {
        onFailure(id, error)
      }
    }
  }

  /** Closes the connections that `next` has not taken over. */
  handOver(next: RelaySets): void {
    for (const [key, { upstream, bulk }] of this.#links) {
      if (!next.#links.has(key)) for (const each of [upstream, bulk]) each.close()
    }
  }
}

const keysOf = ({ settings, loaded }: Mux): Set<Hex> => new Set([...settings.validator_pubkeys, ...loaded])

function index(muxes: readonly Mux[]): Map<Hex, RelaySet> {
  const byKey = new Map<Hex, RelaySet>()
  for (const mux of muxes) {
    const keys = keysOf(mux)
    if (keys.size === 0) {
      throw new CodedError(
        'KEYS_UNAVAILABLE',
        `The loader of the mux "${mux.settings.id}" gave no keys. Check its source.`,
      )
    }
    for (const key of keys) {
      const other = byKey.get(key)?.mux
      if (other !== undefined) {
        throw new CodedError(
          'MUX_OVERLAP',
          `The key ${key} is in the muxes "${other}" and "${mux.settings.id}". Keep it in one.`,
        )
      }
      byKey.set(key, mux.set)
    }
  }
  return byKey
}
