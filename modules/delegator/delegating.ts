// Delegates each of the operator's coming slots once, and sees that every relay has it.
import { EventEmitter, on } from 'node:events'
import {
  type ConstraintsApi,
  type Delegation,
  FABRIC_FORKS,
  forkProblem,
  type Lookahead,
  type Signed,
} from 'redoubt/ethereum'
import { type Context, clientOf, type Hex, storedValues } from 'redoubt/module'
import { signerContract } from 'redoubt/signer'
import type { GatewayKeys } from './gateway-keys.js'
import type { Settings } from './settings.js'

const PREFIX = 'delegation/'
const TIMEOUT_MS = 3000
/** The proposer still needs one while its slot runs. */
const SLOTS_BEHIND = 2

const stored = storedValues('delegator', 1)

type Parts = {
  readonly context: Context<Settings>
  readonly lookahead: Lookahead
  readonly relays: readonly ConstraintsApi[]
  gatewayKeys(): Promise<GatewayKeys>
  count(result: 'signed' | 'adopted' | 'failed'): void
}

/** `relays` are those known to have it. */
export type Made = { readonly signed: Signed<Delegation>; readonly relays: Set<ConstraintsApi> }

const keyOf = (slot: number, proposer: Hex): string => `${slot}/${proposer}`

export class Delegating {
  readonly made = new Map<string, Made>()
  readonly #parts: Parts
  readonly #events = new EventEmitter().setMaxListeners(0)

  constructor(parts: Parts) {
    this.#parts = parts
  }

  async load(): Promise<void> {
    for await (const [key, { signed }] of stored.list<Pick<Made, 'signed'>>(this.#parts.context.store, PREFIX)) {
      this.made.set(key, { signed: { ...signed, nonce: BigInt(signed.nonce) }, relays: new Set() })
    }
  }

  async *follow(signal: AbortSignal): AsyncGenerator<Delegation> {
    const later = on(this.#events, 'made', { signal })
    yield* [...this.made.values()].map(({ signed }) => signed.message)
    for await (const [message] of later) yield message
  }

  /** One slot's failure holds up no other. It rejects with the first. */
  async step(): Promise<void> {
    const { lookahead, relays, count } = this.#parts
    const { settings, bus, store } = this.#parts.context
    const [{ pubkeys }] = await Promise.all([
      clientOf(signerContract, bus, settings.signer).pubkeys(),
      lookahead.refresh(),
    ])
    const own = new Set(pubkeys)
    const duties = lookahead.upcoming.filter(
      ([slot, proposer]) =>
        own.has(proposer) &&
        slot <= lookahead.current + settings.lookahead_slots &&
        !forkProblem(settings.chain, slot, FABRIC_FORKS),
    )
    let asked: Promise<GatewayKeys> | undefined
    const keys = (): Promise<GatewayKeys> => (asked ??= this.#parts.gatewayKeys())
    const outcomes = await Promise.allSettled(
      duties.map(async ([slot, proposer]) => {
        const made = this.made.get(keyOf(slot, proposer)) ?? (await this.#make(slot, proposer, keys))
        const posts = await Promise.allSettled(relays.map((relay) => made.relays.has(relay) || this.#post(relay, made)))
        for (const post of posts) if (post.status === 'rejected') throw post.reason
      }),
    )
    for (const [key, { signed }] of this.made) {
      if (signed.message.slot < lookahead.current - SLOTS_BEHIND)
        await store.delete(PREFIX + key).then(() => this.made.delete(key))
    }
    const failure = outcomes.find((outcome) => outcome.status === 'rejected')
    if (!failure) return
    count('failed')
    throw failure.reason
  }

  /** The signer's history can be lost with its store, so the relays are asked first, and what one has stands. */
  async #make(slot: number, proposer: Hex, keys: () => Promise<GatewayKeys>): Promise<Made> {
    const { relays, count } = this.#parts
    const { settings, bus, store, log } = this.#parts.context
    const answers = await Promise.allSettled(relays.map((relay) => this.#heldBy(relay, slot, proposer)))
    const [earlier] = answers.flatMap((answer) => (answer.status === 'fulfilled' && answer.value) || [])
    if (answers.every(({ status }) => status === 'rejected')) throw (answers[0] as PromiseRejectedResult).reason
    const sign = async (): Promise<Signed<Delegation>> =>
      clientOf(signerContract, bus, settings.signer).signDelegation({
        proposer,
        slot,
        ...(await keys()),
        metadata: settings.metadata as Hex,
      })
    const made = { signed: earlier ?? (await sign()), relays: new Set<ConstraintsApi>() }
    await store.put(PREFIX + keyOf(slot, proposer), stored.wrap({ signed: made.signed }))
    this.made.set(keyOf(slot, proposer), made)
    this.#events.emit('made', made.signed.message)
    count(earlier ? 'adopted' : 'signed')
    log.info(earlier ? 'A relay has an earlier delegation, which stands' : 'Delegated', {
      slot,
      proposer,
      delegate: made.signed.message.delegate,
    })
    return made
  }

  /** A relay refuses a second delegation, even if it is the same. */
  async #post(relay: ConstraintsApi, { signed, relays }: Made): Promise<void> {
    const { slot, proposer } = signed.message
    await relay.delegate(signed, performance.now() + TIMEOUT_MS).catch(async (error: unknown) => {
      const held = await this.#heldBy(relay, slot, proposer)
      if (held?.signature !== signed.signature) throw error
    })
    relays.add(relay)
  }

  #heldBy(relay: ConstraintsApi, slot: number, proposer: Hex): Promise<Signed<Delegation> | undefined> {
    return relay.delegation(this.#parts.context.settings.chain, slot, proposer, performance.now() + TIMEOUT_MS)
  }
}
