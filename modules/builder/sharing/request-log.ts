// The requests that still matter, for peers that lack them and for the journal.
import { randomBytes } from 'node:crypto'
import { LRUCache } from 'lru-cache'
import type { Clock, Hex } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import type { Pool } from '../orders/pool.js'
import { REPLACEMENT_MS } from '../orders/replacements.js'
import { type OrderRequest, type PackedRequest, pack, remainsOf, type Take, unpack } from '../orders/requests.js'
import type { Journal } from './journal.js'

const SWEEP_MS = 1000

export class RequestLog {
  /** Hears of each new one, and whether it came here first. */
  onEntry: (id: string, isOwn: boolean) => void = () => {}
  readonly #take: Take
  readonly #pool: Pool
  readonly #clock: Pick<Clock, 'now'>
  readonly #journal: Journal | undefined
  readonly #entries = new Map<string, PackedRequest>()
  /** By order, the one entry that has its transactions. */
  readonly #bodies = new Map<string, PackedRequest>()
  /** By signer, how many entries have no transactions. */
  readonly #withdrawals = new Map<Hex, number>()
  readonly #seen = new LRUCache<string, true>({
    maxSize: 2 * LIMITS.statuses,
    sizeCalculation: () => 1,
    ttl: REPLACEMENT_MS,
  })
  readonly #run = randomBytes(6).toString('base64url')
  #count = 0

  constructor(take: Take, pool: Pool, clock: Pick<Clock, 'now'>, journal: Journal | undefined) {
    this.#clock = clock
    this.#take = take
    this.#pool = pool
    this.#journal = journal
    setInterval(() => this.#sweep(), SWEEP_MS).unref()
  }

  /** The latest first, so that a reader does not hold a cancelled bundle even for a moment. */
  get ids(): string[] {
    return [...this.#entries.keys()].reverse()
  }

  /** Whoever has seen the whole has no use for its remains. */
  has(id: string): boolean {
    return this.#entries.has(id) || this.#seen.has(id) || this.#seen.has(id.replace(/~$/, ''))
  }

  get(id: string): PackedRequest | undefined {
    const entry = this.#entries.get(id)
    return entry && this.#isSpent(entry) ? remainsOf(entry) : (entry ?? this.#entries.get(`${id}~`))
  }

  /** A sender's. With a journal, it is on the disk when this resolves. */
  async accept(request: OrderRequest): Promise<Hex> {
    const { hash, origin } = await this.#take(request)
    await this.#add(pack(`${this.#run}${(this.#count++).toString(36)}`, request, origin), true)
    return hash
  }

  /** A peer's, or the journal's. False if it was known. One that this builder cannot use still replaces those before it. */
  async adopt(packed: PackedRequest, isStored = false): Promise<boolean> {
    if (this.has(packed.id)) {
      if (isStored) this.#journal?.delete([packed.id])
      return false
    }
    this.#seen.set(packed.id, true)
    const remains = remainsOf(packed)
    await this.#take(unpack(packed), packed).catch(
      () => remains && this.#take(unpack(remains), remains).catch(() => {}),
    )
    this.#add(packed, false, isStored).catch(() => {})
    return true
  }

  async #add(packed: PackedRequest, isOwn: boolean, isStored = false): Promise<void> {
    const { id, orderId = '', txs, after, arrival } = packed
    const former = txs.length > 0 ? this.#bodies.get(orderId) : undefined
    // Of two for one order, the first keeps its stamp, unless they have a UUID, for which the last one counts.
    if (former && (after ? former.arrival.time >= arrival.time : former.arrival.time <= arrival.time)) {
      if (isStored) this.#journal?.delete([id])
      this.#keepRemains(packed)
      return isOwn ? this.#journal?.put(former) : undefined
    }
    this.#entries.set(id, packed)
    this.#seen.set(id, true)
    if (txs.length > 0) this.#bodies.set(orderId, packed)
    else this.#countOf(packed, 1)
    this.onEntry(id, isOwn)
    const writing = isStored ? undefined : this.#journal?.put(packed)
    if (former) this.#retire(former)
    return writing
  }

  #isSpent({ txs, orderId = '' }: PackedRequest): boolean {
    return txs.length > 0 && !this.#pool.get(orderId)
  }

  #retire(entry: PackedRequest): void {
    const { id, orderId = '' } = entry
    if (this.#bodies.get(orderId) === entry) this.#bodies.delete(orderId)
    this.#entries.delete(id)
    this.#keepRemains(entry)
    this.#journal?.delete([id])
  }

  #keepRemains(entry: PackedRequest): void {
    const remains = remainsOf(entry)
    if (!remains || this.#entries.has(remains.id)) return
    this.#entries.set(remains.id, remains)
    this.#seen.set(remains.id, true)
    this.#countOf(remains, 1)
    this.#journal?.put(remains).catch(() => {})
  }

  #countOf({ signer = '0x' }: PackedRequest, change: number): number {
    const count = (this.#withdrawals.get(signer) ?? 0) + change
    if (count > 0) this.#withdrawals.set(signer, count)
    else this.#withdrawals.delete(signer)
    return count
  }

  /** Over the limit, the signers with the most lose their oldest, so that one's flood pushes out no other's cancellation. */
  #sweep(): void {
    for (const entry of this.#bodies.values()) if (this.#isSpent(entry)) this.#retire(entry)
    const oldest = (this.#clock.now() - REPLACEMENT_MS) * 1000
    const forgotten: string[] = []
    const share = LIMITS.statuses / this.#withdrawals.size
    for (const [id, entry] of this.#entries) {
      if (entry.txs.length > 0) continue
      if (entry.arrival.time > oldest) {
        if (this.#entries.size - this.#bodies.size <= LIMITS.statuses) break
        if (this.#countOf(entry, 0) <= share) continue
      }
      this.#entries.delete(id)
      this.#countOf(entry, -1)
      forgotten.push(id)
    }
    this.#journal?.delete(forgotten)
  }
}
