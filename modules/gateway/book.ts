// The promises that have been made, and the slots that are closed. The store has all of it before anyone else does.
import { EventEmitter, on } from 'node:events'
import type { Outbox } from 'redoubt/archive'
import type { Delegation, Signed } from 'redoubt/ethereum'
import type { Hex, Store, StoreChange } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'
import type { GatewayPromise } from './contract.js'
import { stored } from './keys.js'
import type { Commitment, CommitmentRequest } from './messages.js'
import type { Claim } from './rules.js'

/** Under the store's limit for a batch, at two keys a promise. */
const DELETES = 1000

export type Promised = Claim & {
  readonly commitment: Signed<Commitment>
  /** Resolves once it is on the disk. */
  readonly written: Promise<void>
}

export type SlotPage = {
  readonly delegation: Signed<Delegation>
  /** In the order in which they were made. */
  readonly promises: Promised[]
  /** Once it takes no more: the request hashes that its constraints are made of. */
  closed?: readonly Hex[] | 'closing'
}

type StoredPromise = Omit<Claim, 'nonce' | 'cost' | 'gas'> & {
  readonly amounts: readonly [nonce: bigint, cost: bigint, gas: bigint]
  readonly commitment: Omit<Signed<Commitment>, 'message'> &
    Omit<Commitment, 'payload'> & { readonly payload: Uint8Array }
}

/** In key order, a slot's page comes before its promises, and those in their own order. */
const pageKey = (slot: number): string => `slot/${String(slot).padStart(16, '0')}`
const slotOf = (key: string): number => Number(key.split('/')[1])
const indexKey = (requestHash: Hex): string => `request/${requestHash}`

function readPromise({ amounts: [nonce, cost, gas], commitment, slot, index, from, blobs }: StoredPromise): Promised {
  const { type, payload, slasher, requestHash, signingId, signature } = commitment
  const message = { type, payload: toHex(payload), slasher, requestHash }
  return {
    slot,
    index,
    from,
    blobs,
    nonce: BigInt(nonce),
    cost: BigInt(cost),
    gas: BigInt(gas),
    commitment: { message, nonce: BigInt(commitment.nonce), signingId, signature },
    written: Promise.resolve(),
  }
}

export class Book {
  /** The slots that the chain has not passed, or only just. */
  readonly pages = new Map<number, SlotPage>()
  readonly #store: Store
  readonly #outbox: Outbox
  readonly #byRequest = new Map<Hex, Promised>()
  readonly #bySender = new Map<Hex, Promised[]>()
  readonly #events = new EventEmitter().setMaxListeners(0)
  #sequence = 0

  constructor(store: Store, outbox: Outbox) {
    this.#store = store
    this.#outbox = outbox
  }

  async load(): Promise<void> {
    const { slot: first = 0 } = (await stored.read<{ slot: number }>(this.#store, 'open-from')) ?? {}
    for await (const [key, value] of this.#store.entries({ prefix: 'slot/', after: `${pageKey(first - 1)}~` })) {
      const [, , sequence] = key.split('/')
      if (sequence === undefined) {
        const { delegation, closed } = stored.check<Omit<SlotPage, 'promises'>>(key, value)
        this.pages.set(slotOf(key), {
          delegation: { ...delegation, nonce: BigInt(delegation.nonce) },
          closed,
          promises: [],
        })
      } else {
        const promised = readPromise(stored.check(key, value))
        this.#index(promised)
        // The last run may have ended before an archive had it.
        this.#record(promised)
        this.#sequence = Math.max(this.#sequence, Number(sequence) + 1)
      }
    }
  }

  async open(delegation: Signed<Delegation>): Promise<void> {
    await this.#store.put(pageKey(delegation.message.slot), stored.wrap({ delegation }))
    this.pages.set(delegation.message.slot, { delegation, promises: [] })
  }

  async close(page: SlotPage, closed: readonly Hex[]): Promise<void> {
    await this.#store.put(pageKey(page.delegation.message.slot), stored.wrap({ delegation: page.delegation, closed }))
    page.closed = closed
  }

  /** It counts against later requests from now on, also while it is being written. */
  add(claim: Claim, commitment: Signed<Commitment>): Promised {
    const { nonce, cost, gas, ...rest } = claim
    const { message, ...seal } = commitment
    const value: StoredPromise = {
      ...rest,
      amounts: [nonce, cost, gas],
      commitment: { ...message, ...seal, payload: fromHex(message.payload) },
    }
    const key = `${pageKey(claim.slot)}/${String(this.#sequence++).padStart(16, '0')}`
    const changes = [
      { put: key, value: stored.wrap(value) },
      { put: indexKey(message.requestHash), value: stored.wrap({ key }) },
    ]
    const written = this.#store.batch(changes).then(
      () => {
        this.#record(promised)
        this.#events.emit('promise', message)
      },
      (error: unknown) => {
        this.#forget(promised)
        throw error
      },
    )
    const promised: Promised = { ...claim, commitment, written }
    this.#index(promised)
    return promised
  }

  held(requestHash: Hex): Promised | undefined {
    return this.#byRequest.get(requestHash)
  }

  /** Also from slots that have passed. */
  async find(requestHash: Hex): Promise<Promised | undefined> {
    const held = this.held(requestHash)
    if (held) return held
    const entry = await stored.read<{ key: string }>(this.#store, indexKey(requestHash))
    const value = entry && (await stored.read<StoredPromise>(this.#store, entry.key))
    return value && readPromise(value)
  }

  async delegationOf(slot: number): Promise<Signed<Delegation> | undefined> {
    return (this.pages.get(slot) ?? (await stored.read<SlotPage>(this.#store, pageKey(slot))))?.delegation
  }

  /** In the order of their nonces. */
  ofSender(from: Hex): readonly Promised[] {
    return this.#bySender.get(from) ?? []
  }

  async *follow(signal: AbortSignal): AsyncGenerator<GatewayPromise> {
    const later = on(this.#events, 'promise', { signal })
    for (const { written, commitment } of [...this.#byRequest.values()]) {
      const { type, payload } = commitment.message
      const [outcome] = await Promise.allSettled([written])
      if (outcome.status === 'fulfilled') yield { type, payload }
    }
    for await (const [{ type, payload }] of later as AsyncIterable<[CommitmentRequest]>) yield { type, payload }
  }

  /** Drops from memory the slots before `open`, and from the store some of those before `kept`. */
  async prune(open: number, kept: number): Promise<void> {
    const passed = [...this.pages].filter(([slot]) => slot < open)
    if (passed.length === 0) return
    for (const [slot, { promises }] of passed) {
      for (const promised of [...promises]) this.#forget(promised)
      this.pages.delete(slot)
    }
    const changes: StoreChange[] = [{ put: 'open-from', value: stored.wrap({ slot: open }) }]
    for await (const [key, { commitment }] of this.#store.entries<Partial<StoredPromise>>({ prefix: 'slot/' })) {
      if (slotOf(key) >= kept || changes.length > DELETES) break
      changes.push({ delete: key }, ...(commitment ? [{ delete: indexKey(commitment.requestHash) }] : []))
    }
    await this.#store.batch(changes)
  }

  #record({ slot, from: sender, commitment: { message, signature } }: Promised): void {
    const { requestHash: id, type } = message
    this.#outbox.add({ table: 'commitments', id, slot, request_hash: id, commitment_type: type, sender, signature })
  }

  #index(promised: Promised): void {
    this.pages.get(promised.slot)?.promises.push(promised)
    this.#byRequest.set(promised.commitment.message.requestHash, promised)
    this.#bySender.set(
      promised.from,
      [...this.ofSender(promised.from), promised].sort((a, b) => Number(a.nonce - b.nonce)),
    )
  }

  #forget(promised: Promised): void {
    const { promises = [] } = this.pages.get(promised.slot) ?? {}
    if (promises.includes(promised)) promises.splice(promises.indexOf(promised), 1)
    this.#byRequest.delete(promised.commitment.message.requestHash)
    const others = this.ofSender(promised.from).filter((each) => each !== promised)
    if (others.length > 0) this.#bySender.set(promised.from, others)
    else this.#bySender.delete(promised.from)
  }
}
