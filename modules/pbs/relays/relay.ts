import type { OutgoingHttpHeaders } from 'node:http'
import { PublicKey } from '@chainsafe/blst'
import type { UpstreamReply, UpstreamRequest } from 'redoubt/ethereum'
import { type Clock, CodedError, codeOf, fromHex, type Hex } from 'redoubt/module'
import type { Endpoint, PbsMetrics } from '../metrics.js'
import type { Settings } from '../settings.js'
import type { Link } from './link.js'
import type { RelaySettings } from './settings.js'

/** Commit-Boost's statuses for a request that got none. */
export const NO_STATUS = { timeout: 555, transport: 556 } as const

export type RelayParts = { readonly metrics: PbsMetrics; readonly clock: Clock }

/** One entry of `relays`, or of a mux's. */
export class Relay {
  readonly id: string
  /** Its name in metrics. */
  readonly label: string
  /** The same for every entry of one relay, whatever their IDs and parameters. */
  readonly identity: string
  readonly pubkey: Hex
  readonly pubkeyBytes: Buffer
  /** Undefined under `skip_sigverify`. */
  readonly key: PublicKey | undefined
  readonly settings: RelaySettings
  readonly link: Link
  /** The URL's own query and `get_params`, from the question mark on. */
  readonly query: string
  readonly headers: OutgoingHttpHeaders
  readonly #metrics: PbsMetrics
  readonly #clock: Clock

  constructor(settings: RelaySettings, link: Link, common: Settings, { metrics, clock }: RelayParts) {
    const { url, pubkey } = settings.url
    this.id = settings.id ?? url.host
    this.label = (common.dialect === 'commit-boost' && settings.id) || url.hostname
    this.identity = `${pubkey}@${url.host}`
    this.pubkey = pubkey
    this.pubkeyBytes = fromHex(pubkey)
    this.key = common.skip_sigverify ? undefined : parseKey(pubkey, this.id)
    this.settings = settings
    this.link = link
    const query = [url.search.slice(1), new URLSearchParams(settings.get_params).toString()].filter(Boolean).join('&')
    this.query = query && `?${query}`
    this.headers = Object.fromEntries(
      Object.entries(settings.headers).map(([name, text]) => [name.toLowerCase(), text]),
    )
    this.#metrics = metrics
    this.#clock = clock
  }

  /** For the header by which a relay learns how long a request took to reach it. */
  now(): number {
    return Math.floor(this.#clock.now())
  }

  async send(endpoint: Endpoint, exchange: UpstreamRequest): Promise<UpstreamReply> {
    const began = performance.now()
    const headers = { ...exchange.headers, 'date-milliseconds': this.now(), ...this.headers }
    try {
      const upstream = endpoint === 'register' ? this.link.bulk : this.link.upstream
      const reply = await upstream.send({ ...exchange, path: exchange.path + this.query, headers })
      this.count(endpoint, reply.status, performance.now() - began)
      return reply
    } catch (error) {
      this.count(endpoint, codeOf(error) === 'TIMEOUT' ? NO_STATUS.timeout : NO_STATUS.transport)
      throw error
    }
  }

  count(endpoint: Endpoint, status: number, ms?: number): void {
    // Each status is a series of its own, so a relay must not be able to make up hundreds.
    const isUsual = status <= 204 || (status >= 400 && status <= 431) || (status >= 500 && status <= 530)
    this.#metrics.relayAnswered(endpoint, this.label, isUsual || ms === undefined ? status : NO_STATUS.transport, ms)
  }
}

function parseKey(pubkey: Hex, id: string): PublicKey {
  try {
    return PublicKey.fromHex(pubkey, true)
  } catch {
    throw new CodedError(
      'SETTINGS_INVALID',
      `The key in the URL of the relay ${id} is not a BLS public key. Copy it again.`,
    )
  }
}
