// The orders that are waiting for a block, and what has become of each.
import { LRUCache } from 'lru-cache'
import { toQuantity } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { RPC_CODES, RpcError } from 'redoubt/module'
import type { Arrival, BundleStatus } from '../contract.js'
import { Heap } from '../heap.js'
import { LIMITS } from '../limits.js'
import type { Settings } from '../settings.js'
import type { Order } from './order.js'
import { Replacements, type Version } from './replacements.js'

/** An order outlasts its last block by this many, in case a reorganisation brings that block back. */
const REORG_BLOCKS = 2n
/** What an order costs to hold, beyond its bytes. */
const OVERHEAD_BYTES = 1000

export type Submitted = {
  readonly order: Order
  /** Whose limit it counts against: the request's signer, or for a lone transaction its sender. */
  readonly owner: string
  /** The bundle's hash, or the transaction's. */
  readonly hash: Hex
  readonly uuid?: string | undefined
  readonly arrival: Arrival
  readonly replacement?: Version | undefined
  /** By hash, its blob transactions with their sidecars. */
  readonly wrapped: ReadonlyMap<Hex, Uint8Array>
}

/** What the engine found when it last tried an order. */
export type Trial = {
  readonly profit?: bigint | undefined
  readonly reason?: string | undefined
  readonly isEvicted?: boolean
}

/** What the order's sender is told. It outlasts the order. */
type Note = { -readonly [key in keyof BundleStatus]: BundleStatus[key] }
type Entry = Omit<Submitted, 'arrival'> & {
  readonly bytes: number
  readonly note: Note
  arrival: Arrival
  worth: Worth
  landed?: Hex[]
}

/** An order that has left the pool. `landed` are its transactions in the block. */
export type Settled = Submitted & Pick<Entry, 'note' | 'landed'>

/**
 * A profit that was simulated outranks any that is only promised, and that outranks a failure. A promise for a later
 * `block` counts for less than any for an earlier one, since it is not put to the test until then.
 */
type Worth = { readonly id: string; readonly tier: 0 | 1 | 2; readonly wei: bigint; readonly block?: bigint }

const isLess = (a: Worth, b: Worth): boolean => {
  const lead = BigInt(a.tier - b.tier) || (b.block ?? 0n) - (a.block ?? 0n) || a.wei - b.wei
  return lead === 0n ? a.id > b.id : lead < 0n
}

function setStatus(note: Note, status: Note['status'], reason?: string, block?: bigint): void {
  note.status = status
  note.reason = reason
  note.blockNumber = block === undefined ? undefined : toQuantity(block)
}

function hasLanded({ transactions }: Order, hashes: ReadonlySet<Hex>): boolean {
  return (
    transactions.some(({ hash }) => hashes.has(hash)) &&
    transactions.every(({ hash, mayDrop, mayRevert }) => mayDrop || mayRevert || hashes.has(hash))
  )
}

function whyMissed({ status, reason }: Note): string {
  if (status === 'bid') return 'it was in our bid, but the proposer took another block'
  return reason ?? 'it was not tried before the block was proposed'
}

export class Pool {
  /** Rises with every change to the orders. */
  version = 0
  onChange: () => void = () => {}
  onSettled: (settled: Settled) => void = () => {}
  readonly replacements = new Replacements()
  readonly #limits: Pick<Settings, 'pool_orders' | 'pool_mib' | 'signer_orders'>
  readonly #entries = new Map<string, Entry>()
  readonly #counts = new Map<string, number>()
  readonly #notes = new LRUCache<string, Note>({ maxSize: LIMITS.statuses, sizeCalculation: () => 1 })
  /** It also holds worths that are out of date, which are passed over. */
  #least = new Heap(isLess)
  #bytes = 0

  constructor(limits: Pick<Settings, 'pool_orders' | 'pool_mib' | 'signer_orders'>) {
    this.#limits = limits
  }

  get size(): number {
    return this.#entries.size
  }

  get(id: string): Submitted | undefined {
    return this.#entries.get(id)
  }

  /** In the order of their arrival. */
  ordersFor(block: bigint): Order[] {
    return [...this.#entries.values()]
      .filter(({ order }) => order.firstBlock <= block && block <= order.lastBlock)
      .sort((a, b) => a.arrival.time - b.arrival.time)
      .map(({ order }) => order)
  }

  statusOf(owner: string, hash: Hex): BundleStatus {
    return { ...(this.#notes.get(`${owner}/${hash}`) ?? { status: 'unknown' }) }
  }

  /** Throws if a limit stands in its way, and then nothing has changed. */
  add(submitted: Submitted): void {
    const { order, owner, hash, uuid, arrival, replacement, wrapped } = submitted
    const weighed = replacement && this.replacements.weigh(owner, replacement)
    if (replacement && weighed?.after !== order.id) {
      const status = weighed?.isCancelled ? 'cancelled' : 'replaced'
      if (!this.#notes.has(`${owner}/${hash}`)) this.#notes.set(`${owner}/${hash}`, { status, uuid, arrival })
      this.withdraw(owner, replacement)
      return
    }
    const replaced = this.#entries.get(weighed?.before ?? '')
    const known = this.#entries.get(order.id)
    if (known) {
      if (arrival.time < known.arrival.time) {
        known.arrival = arrival
        known.note.arrival = arrival
      }
      if (replacement) this.withdraw(owner, replacement)
      return
    }
    const sizes = [
      ...order.transactions.map(({ raw }) => raw.length),
      ...[...wrapped.values()].map(({ length }) => length),
    ]
    const bytes = sizes.reduce((sum, size) => sum + size + OVERHEAD_BYTES, 0)
    const promised = order.transactions.reduce((sum, { maxTip, gasLimit }) => sum + maxTip * gasLimit, 0n)
    const worth: Worth = { id: order.id, tier: 1, wei: promised, block: order.firstBlock }
    if (!replaced && (this.#counts.get(owner) ?? 0) >= this.#limits.signer_orders) {
      throw new RpcError(RPC_CODES.limit, `This signer has the limit of ${this.#limits.signer_orders} waiting orders`)
    }
    this.#makeRoom(worth, bytes, replaced)
    if (replaced) this.#remove(replaced, 'replaced')
    const note: Note = { status: 'pending', uuid, arrival }
    const entry: Entry = { order, owner, hash, arrival, replacement, wrapped, bytes, worth, note }
    this.#entries.set(order.id, entry)
    if (replacement) this.withdraw(owner, replacement)
    this.#notes.set(`${owner}/${hash}`, entry.note)
    this.#count(entry, 1)
    this.#rank(entry, worth)
  }

  /** Notes a request for a UUID, and takes out the bundle that it displaces. It may come before that bundle. */
  withdraw(owner: string, version: Version): void {
    const { before = '', after } = this.replacements.weigh(owner, version)
    const displaced = before === after ? undefined : this.#entries.get(before)
    if (displaced) this.#remove(displaced, version.id ? 'replaced' : 'cancelled')
    this.replacements.add(owner, version, (id) => this.#entries.has(id))
  }

  noteTrials(trials: Iterable<readonly [id: string, Trial]>): void {
    for (const [id, { profit, reason, isEvicted }] of trials) {
      const entry = this.#entries.get(id)
      if (!entry || entry.note.status === 'landed') continue
      entry.note.reason = reason
      if (isEvicted) this.#remove(entry, 'evicted')
      else this.#rank(entry, { id, tier: profit === undefined ? 0 : 2, wei: profit ?? entry.worth.wei })
    }
  }

  /** For orders that the engine is not given. */
  noteLeftOut(orders: readonly Pick<Order, 'id'>[], reason: string): void {
    this.noteTrials(orders.map(({ id }) => [id, { reason }]))
  }

  /** The orders in the block that was last offered, in place of those in the one before. */
  noteBid(ids: readonly string[], formerIds: readonly string[]): void {
    for (const note of this.#notesOf(formerIds)) if (note.status === 'bid') note.status = 'pending'
    for (const note of this.#notesOf(ids)) if (note.status === 'pending') setStatus(note, 'bid')
  }

  /** The orders of a block that was worth less than the standing bid. */
  noteOutbid(ids: readonly string[]): void {
    for (const note of this.#notesOf(ids))
      if (note.status === 'pending') note.reason = 'a block without it was worth more'
  }

  /** Settles orders against a block of the chain. After a reorganisation, those of the blocks above it wait again. */
  noteBlock(number: bigint, hashes: ReadonlySet<Hex>): void {
    for (const entry of this.#entries.values()) {
      const { order, note } = entry
      if (note.blockNumber !== undefined && BigInt(note.blockNumber) >= number) setStatus(note, 'pending', note.reason)
      if (hasLanded(order, hashes)) {
        entry.landed = order.transactions.flatMap(({ hash }) => (hashes.has(hash) ? hash : []))
        setStatus(note, 'landed', undefined, number)
      } else if (order.lastBlock <= number && note.blockNumber === undefined) {
        setStatus(note, 'missed', whyMissed(note), order.lastBlock)
      } else if (note.status === 'bid') note.status = 'pending'
      if (order.lastBlock + REORG_BLOCKS <= number) this.#remove(entry, note.status)
      else if (note.blockNumber !== undefined) this.#rank(entry, { id: order.id, tier: 0, wei: 0n })
    }
  }

  #notesOf(ids: readonly string[]): Note[] {
    return ids.flatMap((id) => this.#entries.get(id)?.note ?? [])
  }

  /** Evicts the least valuable. A newcomer has not been simulated, so it gets its chance against those that have. */
  #makeRoom(worth: Worth, bytes: number, replaced: Entry | undefined): void {
    const { pool_orders, pool_mib } = this.#limits
    const victims = new Set(replaced ? [replaced] : [])
    let held = this.#bytes + bytes - (replaced?.bytes ?? 0)
    while (this.#entries.size - victims.size >= pool_orders || held > pool_mib * 2 ** 20) {
      const least = this.#least.pop()
      const victim = least && this.#entries.get(least.id)
      if (least && (victim?.worth !== least || victims.has(victim))) continue
      if (victim) victims.add(victim)
      if (!victim || (victim.worth.tier === 1 && isLess(worth, victim.worth))) {
        for (const spared of victims) this.#least.push(spared.worth)
        throw new RpcError(
          RPC_CODES.limit,
          `The pool is at its limit of ${pool_orders} orders or ${pool_mib} MiB, and this order offers less than any in it`,
        )
      }
      held -= victim.bytes
    }
    for (const victim of victims) if (victim !== replaced) this.#remove(victim, 'evicted')
  }

  #rank(entry: Entry, worth: Worth): void {
    entry.worth = worth
    this.#least.push(worth)
    if (this.#least.size <= 4 * this.#entries.size + 64) return
    this.#least = new Heap(isLess)
    for (const each of this.#entries.values()) this.#least.push(each.worth)
  }

  #remove(entry: Entry, status: BundleStatus['status']): void {
    if (entry.note.blockNumber === undefined) setStatus(entry.note, status)
    if (entry.replacement) this.replacements.release(entry.owner, entry.replacement)
    this.#entries.delete(entry.order.id)
    this.#count(entry, -1)
    this.onSettled(entry)
  }

  #count({ owner, bytes }: Entry, change: 1 | -1): void {
    const count = (this.#counts.get(owner) ?? 0) + change
    if (count > 0) this.#counts.set(owner, count)
    else this.#counts.delete(owner)
    this.#bytes += change * bytes
    this.version++
    this.onChange()
  }
}
