// Which slots are delegated, and what their gateways have signed. A bid for such a slot must prove that it keeps that.

import type { OutgoingHttpHeaders } from 'node:http'
import { LRUCache } from 'lru-cache'
import { type DelegatedSlot, delegatorContract } from 'redoubt/delegator'
import type { Chain } from 'redoubt/ethereum'
import { ConstraintsApi, msIntoSlot, receiverHeaders, SlotConstraints } from 'redoubt/ethereum'
import type { Bus, Clock, Hex, Log } from 'redoubt/module'
import { clientOf, fieldOf, reasonOf, subscribe } from 'redoubt/module'
import { signerContract } from 'redoubt/signer'
import type { Relay } from '../relays/relay.js'
import type { RelaySets } from '../relays/relay-sets.js'
import type { Settings } from '../settings.js'

const REMEMBERED_SLOTS = 512
const PREFETCH = { everyMs: 250, timeoutMs: 2000 } as const

/** The parts of a sidecar that reading constraints needs. */
type SidecarParts = {
  readonly settings: Settings
  readonly relays: RelaySets
  readonly log: Log
  readonly clock: Clock
}

export type Delegated = {
  readonly known: SlotConstraints
  /** Why a relay last gave none. */
  failure?: string
  headers?: OutgoingHttpHeaders
  isPrefetching?: boolean
}

const apiOf = (relay: Relay): ConstraintsApi =>
  new ConstraintsApi(relay.id, (exchange) =>
    relay.link.upstream.send({
      ...exchange,
      path: exchange.path + relay.query,
      headers: { ...exchange.headers, ...relay.headers },
    }),
  )

export class Delegations {
  readonly #bus: Bus | undefined
  readonly #slots = new LRUCache<string, Delegated>({ max: REMEMBERED_SLOTS })

  constructor(bus?: Bus) {
    this.#bus = bus
  }

  /** Hears of each slot from the delegator, and reads its constraints in the slot before, so that getHeader need not. */
  follow(delegator: string, current: () => SidecarParts, signal: AbortSignal): void {
    if (!this.#bus) return
    const { delegations } = clientOf(delegatorContract, this.#bus, delegator)
    void subscribe(delegations, (delegation) => this.#note(current(), delegation), { signal })
    const timer = setInterval(() => this.#prefetch(current()), PREFETCH.everyMs)
    signal.addEventListener('abort', () => clearInterval(timer))
  }

  /** Undefined for a slot that is not delegated. Unless a delegator has named the slot, that is the relays' word. */
  async find(sidecar: SidecarParts, slot: number, proposer: Hex, deadline: number): Promise<Delegated | undefined> {
    const { chain } = sidecar.settings
    const noted = this.#slots.get(`${slot}/${proposer}`)
    if (noted) return noted
    const asked = sidecar.relays.for(proposer).relays.map(async (relay) => {
      const signed = await apiOf(relay).delegation(chain as Chain, slot, proposer, deadline)
      return signed ? this.#note(sidecar, signed.message) : Promise.reject()
    })
    return Promise.any(asked).catch(() => undefined)
  }

  /** Asks every relay. `first` resolves once any has given the delegate's message, or none will. Neither rejects. */
  read(
    sidecar: SidecarParts,
    delegated: Delegated,
    deadline: number,
  ): { first: Promise<unknown>; all: Promise<unknown> } {
    const { known } = delegated
    const headers = this.#headersFor(sidecar, delegated, deadline)
    const asked = sidecar.relays.for(known.delegation.proposer).relays.map(async (relay) => {
      try {
        for (const message of await apiOf(relay).constraints(known.delegation.slot, await headers, deadline))
          known.add(message)
      } catch (error) {
        delegated.failure = `${relay.id}: ${reasonOf(fieldOf(error, 'cause') ?? error)}`
      }
      if (known.messages.length === 0) throw new Error()
    })
    return { first: Promise.any(asked).catch(() => {}), all: Promise.allSettled(asked) }
  }

  #prefetch(sidecar: SidecarParts): void {
    const { chain } = sidecar.settings
    for (const delegated of this.#slots.values()) {
      const ms = msIntoSlot(chain, delegated.known.delegation.slot, sidecar.clock.now()) ?? 0
      const isNextSlot = ms < 0 && ms >= -chain.slotSeconds * 1000
      if (!isNextSlot || delegated.isPrefetching || delegated.known.messages.length > 0) continue
      delegated.isPrefetching = true
      void this.read(sidecar, delegated, performance.now() + PREFETCH.timeoutMs).all.then(() => {
        delegated.isPrefetching = false
      })
    }
  }

  /** Without them, public constraints can still be read. */
  async #headersFor(
    { settings, log }: SidecarParts,
    delegated: Delegated,
    deadline: number,
  ): Promise<OutgoingHttpHeaders> {
    const { slot, proposer: pubkey } = delegated.known.delegation
    const signer = settings.constraints?.signer
    if (!signer || !this.#bus) return {}
    delegated.headers ??= await clientOf(signerContract, this.#bus, signer)
      .signReceiver({ pubkey, slot }, { timeoutMs: (deadline - performance.now()) / 2 })
      .then(
        receiverHeaders,
        (error: unknown) =>
          void log.warn(`The proposer cannot sign to read its constraints: ${reasonOf(error)}`, { slot }),
      )
    return delegated.headers ?? {}
  }

  #note({ settings }: SidecarParts, delegation: DelegatedSlot): Delegated {
    const key = `${delegation.slot}/${delegation.proposer}`
    const delegated = this.#slots.get(key) ?? { known: new SlotConstraints(settings.chain as Chain, delegation) }
    this.#slots.set(key, delegated)
    return delegated
  }
}
