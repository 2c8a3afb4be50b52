// Follows one slot's constraints at the relays that have the Constraints API.
import type { OutgoingHttpHeaders } from 'node:http'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  ConstraintsApi,
  FABRIC_LIMITS,
  type JsonClient,
  listIn,
  parseMessages,
  ROUTES,
  readEvents,
  receiverHeaders,
  routeUnder,
  SlotConstraints,
} from 'redoubt/ethereum'
import type { Context, Hex } from 'redoubt/module'
import { reasonOf } from 'redoubt/module'
import { signerClient } from 'redoubt/signer'
import type { Settings } from '../settings.js'

const POLL_MS = 200
const TIMEOUT_MS = 2000
/** How long the first bid waits to hear of constraints. */
const FIRST_LOOK_MS = 300

type Subject = { readonly slot: number; readonly proposer: Hex; readonly receiver: Hex }
type RelaySettings = Settings['relays'][number]

export class ConstraintWatch {
  /** Undefined while the slot is not known to be delegated. */
  known: SlotConstraints | undefined
  /** A relay has constraints that this builder may not read. */
  isBarred = false
  /** Rises with each change. */
  version = 0
  readonly firstLook: Promise<unknown>
  readonly #context: Context<Settings>
  readonly #client: JsonClient
  readonly #subject: Subject
  readonly #onChange: () => void
  readonly #stop = new AbortController()
  #headers: OutgoingHttpHeaders | undefined

  constructor(context: Context<Settings>, client: JsonClient, subject: Subject, onChange: () => void) {
    this.#context = context
    this.#client = client
    this.#subject = subject
    this.#onChange = onChange
    const looks = context.settings.relays.flatMap((relay) =>
      relay.constraints ? new Promise<void>((looked) => void this.#follow(relay, looked)) : [],
    )
    this.firstLook = Promise.race([Promise.all(looks), sleep(FIRST_LOOK_MS)])
  }

  close(): void {
    this.#stop.abort()
  }

  async #follow(relay: RelaySettings, looked: () => void): Promise<void> {
    const api = ConstraintsApi.at(relay, this.#client)
    const { slot } = this.#subject
    for (let said: string | undefined; !this.#stop.signal.aborted; await sleep(POLL_MS)) {
      try {
        const headers = await this.#headersIfDelegated(api)
        if (headers) this.#take(await api.constraints(slot, headers, performance.now() + TIMEOUT_MS))
        looked()
        if (headers && relay.constraints === 'stream') await this.#stream(relay, headers)
      } catch (error) {
        if ([401, 403].includes(Object(error).status) && !this.isBarred) {
          this.isBarred = true
          this.#changed()
        }
        const problem = reasonOf(error)
        if (problem !== said && !this.#stop.signal.aborted)
          this.#context.log.warn(`A relay's constraints cannot be read: ${problem}`, { slot, relay: api.id })
        said = problem
        looked()
      }
    }
  }

  async #headersIfDelegated(api: ConstraintsApi): Promise<OutgoingHttpHeaders | undefined> {
    const {
      settings: { chain, signer },
      bus,
    } = this.#context
    const { slot, proposer, receiver: pubkey } = this.#subject
    if (!this.known) {
      const signed = await api.delegation(chain, slot, proposer, performance.now() + TIMEOUT_MS)
      if (!signed) return undefined
      this.known ??= new SlotConstraints(chain, signed.message)
    }
    this.#headers ??= receiverHeaders(await signerClient(bus, signer).signReceiver({ pubkey, slot }))
    return this.#headers
  }

  async #stream({ url: base }: RelaySettings, headers: OutgoingHttpHeaders): Promise<void> {
    const { signal } = this.#stop
    signal.throwIfAborted()
    const url = routeUnder(base, `${ROUTES.stream}/${this.#subject.slot}`)
    const stream = this.#client.upstream(url).open({
      method: 'GET',
      path: url.pathname + url.search,
      headers: { ...headers, accept: 'text/event-stream' },
      deadline: Infinity,
    })
    const end = (): void => void stream.destroy()
    let failure: unknown
    signal.addEventListener('abort', end)
    await readEvents(stream, FABRIC_LIMITS.bodyBytes, (data) => {
      try {
        this.#take(listIn(parseMessages(data), 'data'))
      } catch (error) {
        failure = error
        end()
      }
    }).finally(() => signal.removeEventListener('abort', end))
    if (failure) throw failure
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
