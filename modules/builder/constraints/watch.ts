// Follows one slot's constraints at the relays that have the Constraints API.
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  type Chain,
  CONSTRAINTS_ROUTES,
  ConstraintsApi,
  FABRIC_LIMITS,
  type HttpClient,
  parseFabricList,
  receiverHeaders,
  SlotConstraints,
  urlUnder,
} from 'redoubt/ethereum'
import { fieldOf, type Hex, type Log, logOnce, reasonOf } from 'redoubt/module'
import type { SignerClient } from 'redoubt/signer'
import type { Settings } from '../settings.js'

const POLL_MS = 200
const TIMEOUT_MS = 2000
/** How long the first bid waits to hear of constraints. */
const FIRST_LOOK_MS = 300
const BARRING_STATUSES: readonly unknown[] = [401, 403]

export type Subject = { readonly slot: number; readonly proposer: Hex; readonly receiver: Hex }
type RelaySettings = Settings['relays'][number]

export type WatchSources = {
  readonly chain: Chain
  readonly relays: readonly RelaySettings[]
  readonly client: HttpClient
  readonly signer: Pick<SignerClient, 'signReceiver'>
  readonly log: Log
}

export class ConstraintWatch {
  /** Undefined while the slot is not known to be delegated. */
  known: SlotConstraints | undefined
  /** A relay has constraints that this builder may not read. */
  isBarred = false
  /** Rises with each change. */
  version = 0
  readonly firstLook: Promise<unknown>
  readonly #sources: WatchSources
  readonly #subject: Subject
  readonly #onChange: () => void
  readonly #stop = new AbortController()
  #headers: OutgoingHttpHeaders | undefined

  constructor(sources: WatchSources, subject: Subject, onChange: () => void) {
    this.#sources = sources
    this.#subject = subject
    this.#onChange = onChange
    const looks = sources.relays.flatMap((relay) =>
      relay.constraints ? new Promise<void>((looked) => void this.#follow(relay, looked)) : [],
    )
    this.firstLook = Promise.race([Promise.all(looks), sleep(FIRST_LOOK_MS)])
  }

  close(): void {
    this.#stop.abort()
  }

  async #follow(relay: RelaySettings, looked: () => void): Promise<void> {
    const api = ConstraintsApi.at(relay, this.#sources.client)
    const { slot } = this.#subject
    const outage = logOnce((problem) =>
      this.#sources.log.warn(`A relay's constraints cannot be read: ${problem}`, { slot, relay: api.id }),
    )
    for (; !this.#stop.signal.aborted; await sleep(POLL_MS)) {
      try {
        const headers = await this.#headersIfDelegated(api)
        if (headers) this.#take(await api.constraints(slot, headers, performance.now() + TIMEOUT_MS))
        looked()
        if (headers && relay.constraints === 'stream') await this.#stream(relay, headers)
      } catch (error) {
        if (BARRING_STATUSES.includes(fieldOf(error, 'status')) && !this.isBarred) {
          this.isBarred = true
          this.#changed()
        }
        if (!this.#stop.signal.aborted) outage.report(reasonOf(error))
        looked()
      }
    }
  }

  async #headersIfDelegated(api: ConstraintsApi): Promise<OutgoingHttpHeaders | undefined> {
    const { chain, signer } = this.#sources
    const { slot, proposer, receiver: pubkey } = this.#subject
    if (!this.known) {
      const signed = await api.delegation(chain, slot, proposer, performance.now() + TIMEOUT_MS)
      if (!signed) return undefined
      this.known ??= new SlotConstraints(chain, signed.message)
    }
    this.#headers ??= receiverHeaders(await signer.signReceiver({ pubkey, slot }))
    return this.#headers
  }

  #stream({ url }: RelaySettings, headers: OutgoingHttpHeaders): Promise<void> {
    const route = urlUnder(url, `${CONSTRAINTS_ROUTES.stream}/${this.#subject.slot}`)
    const request = { headers, maxBytes: FABRIC_LIMITS.bodyBytes, signal: this.#stop.signal }
    return this.#sources.client.events(route, request, (data) => this.#take(parseFabricList(data, 'data')))
  }

  /** Stops at the first that is not the delegate's, so that a relay cannot have thousands verified. */
  #take(messages: readonly unknown[]): void {
    for (const message of messages) if (this.known?.add(message)) this.#changed()
  }

  #changed(): void {
    this.version++
    this.#onChange()
  }
}
