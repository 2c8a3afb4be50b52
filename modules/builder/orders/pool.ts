// The orders that are waiting for a block, and what has become of each.
import { LRUCache } from 'lru-cache'
import type { Hex } from 'redoubt/module'
import { toQuantity } from '../../ethereum/hex.js'
import { RPC_CODES, RpcError } from '../../ethereum/json-rpc/server.js'
import type { BundleStatus } from '../contract.js'
import { Heap } from '../heap.js'
import { LIMITS } from '../limits.js'
import type { Settings } from '../settings.js'
import type { Order } from './order.js'

/** A replacement's nonce is remembered for as long as its bundle could wait, so that an old one cannot be sent again. */
const REPLACEMENT_MS = 30 * 60_000
/** An order outlasts its last block by this many, in case a reorganisation brings that block back. */
const REORG_BLOCKS = 2n
/** What an order costs to hold, beyond its bytes. */
const OVERHEAD_BYTES = 1000

export type Replacement = { readonly uuid: string; readonly nonce: bigint | undefined }

export type Submitted = {
  readonly order: Order
  /** Whose limit it counts against: the request's signer, or for a lone transaction its sender. */
  readonly owner: string
  /** The bundle's hash, or the transaction's. */
  readonly hash: Hex
  readonly uuid?: string | undefined
  readonly replacement?: Replacement | undefined
  /** By hash, its blob transactions with their sidecars. */
  readonly wrapped: ReadonlyMap<Hex, Uint8Array>
}

/** What the engine found when it last tried an order. */
export type Trial = {
  readonly profit?: bigint | undefined
  readonly reason?: string | undefined
  readonly isEvicted?: boolean
}

type Note = { -readonly [key in keyof BundleStatus]: BundleStatus[key] }
type Entry = Submitted & { readonly bytes: number; readonly note: Note; worth: Worth }

/**
 * A profit that was simulated outranks any that is only promised, and that outranks a failure. A promise for a later
 * `block` counts for less than any for an earlier one, since it is not put to the test until then.
 */
type Worth = { readonly id: string; readonly tier: 0 | 1 | 2; readonly wei: bigint; readonly block?: bigint }

const isLess = (a: Worth, b: Worth): boolean => {
  const lead = BigInt(a.tier - b.tier) || (b.block ?? 0n) - (a.block ?? 0n) || a.wei - b.wei
  return lead === 0n ? a.id > b.id : lead < 0n
}

type Latest = { readonly nonce: bigint | undefined; readonly id: string | undefined }

export class Pool {
  /** Rises with every change to the orders. */
  version = 0
  onChange: () => void = () => {}
  readonly #limits: Pick<Settings, 'pool_orders' | 'pool_mib' | 'signer_orders'>
  readonly #entries = new Map<string, Entry>()
  readonly #counts = new Map<string, number>()
  readonly #notes = new LRUCache<string, Note>({ maxSize: LIMITS.statuses, sizeCalculation: () => 1 })
  /** By signer and UUID, for the bundles in the pool. Unlike the rest, no flood can push one out. */
  readonly #standing = new Map<string, Latest>()
  readonly #replacements = new LRUCache<string, Latest>({
    ...{ maxSize: LIMITS.statuses, sizeCalculation: () => 1, ttl: REPLACEMENT_MS },
  })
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

  ordersFor(block: bigint): Order[] {
    return [...this.#entries.values()]
      .map(({ order }) => order)
      .filter(({ firstBlock, lastBlock }) => firstBlock <= block && block <= lastBlock)
  }

  statusOf(owner: string, hash: Hex): BundleStatus {
    return { ...(this.#notes.get(`${owner}/${hash}`) ?? { status: 'unknown' }) }
  }

  /** Throws if a limit or a later replacement stands in its way, and then nothing has changed. */
  add(submitted: Submitted): void {
    const { order, owner, hash, uuid, replacement, wrapped } = submitted
    const replaced = replacement && this.#replaced(owner, replacement)
    const isKnown = this.#entries.has(order.id)
    const sizes = [
      ...order.transactions.map(({ raw }) => raw.length),
      ...[...wrapped.values()].map(({ length }) => length),
    ]
    const bytes = sizes.reduce((sum, size) => sum + size + OVERHEAD_BYTES, 0)
    const promised = order.transactions.reduce((sum, { maxTip, gasLimit }) => sum + maxTip * gasLimit, 0n)
    const worth: Worth = { id: order.id, tier: 1, wei: promised, block: order.firstBlock }
    if (!isKnown && !replaced && (this.#counts.get(owner) ?? 0) >= this.#limits.signer_orders) {
      throw new RpcError(RPC_CODES.limit, `This signer has the limit of ${this.#limits.signer_orders} waiting orders`)
    }
    if (!isKnown) this.#makeRoom(worth, bytes, replaced)
    if (replacement) this.#replace(owner, replacement, order.id)
    if (isKnown) return
    if (replaced) this.#remove(replaced, 'replaced')
    const entry: Entry = { order, owner, hash, replacement, wrapped, bytes, worth, note: { status: 'pending', uuid } }
    this.#entries.set(order.id, entry)
    this.#notes.set(`${owner}/${hash}`, entry.note)
    this.#count(entry, 1)
    this.#rank(entry, worth)
  }

  /** It may come before the bundle, and then stops it if that has a lower nonce. */
  cancel(owner: string, replacement: Replacement): void {
    const replaced = this.#replaced(owner, replacement)
    this.#replace(owner, replacement, undefined)
    if (replaced) this.#remove(replaced, 'cancelled')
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

  /** The orders in the block that was last offered, in place of those in the one before. */
  noteBid(ids: readonly string[], formerIds: readonly string[]): void {
    for (const [list, from, to] of [
      [formerIds, 'bid', 'pending'],
      [ids, 'pending', 'bid'],
    ] as const) {
      for (const { note } of list.flatMap((id) => this.#entries.get(id) ?? []))
        if (note.status === from) Object.assign(note, { status: to }, to === 'bid' && { reason: undefined })
    }
  }

  /** The orders of a block that was worth less than the standing bid. */
  noteOutbid(ids: readonly string[]): void {
    for (const { note } of ids.flatMap((id) => this.#entries.get(id) ?? []))
      if (note.status === 'pending') note.reason = 'a block without it was worth more'
  }

  /** Settles orders against a block of the chain. After a reorganisation, those of the blocks above it wait again. */
  noteBlock(number: bigint, hashes: ReadonlySet<Hex>): void {
    for (const entry of this.#entries.values()) {
      const { order, note } = entry
      if (note.blockNumber !== undefined && BigInt(note.blockNumber) >= number)
        Object.assign(note, { status: 'pending', blockNumber: undefined })
      const hasLanded =
        order.transactions.some(({ hash }) => hashes.has(hash)) &&
        order.transactions.every(({ hash, mayDrop, mayRevert }) => mayDrop || mayRevert || hashes.has(hash))
      const blockNumber = toQuantity(number)
      if (hasLanded) Object.assign(note, { status: 'landed', reason: undefined, blockNumber })
      else if (order.lastBlock <= number && note.blockNumber === undefined) {
        const reason =
          note.status === 'bid'
            ? 'it was in our bid, but the proposer took another block'
            : (note.reason ?? 'it was not tried before the block was proposed')
        Object.assign(note, { status: 'missed', reason, blockNumber: toQuantity(order.lastBlock) })
      } else if (note.status === 'bid') note.status = 'pending'
      if (order.lastBlock + REORG_BLOCKS <= number) this.#remove(entry, note.status)
      else if (note.blockNumber !== undefined) this.#rank(entry, { id: order.id, tier: 0, wei: 0n })
    }
  }

  /** The bundle that a replacement would displace. Without a nonce, the later to arrive wins. */
  #replaced(owner: string, { uuid, nonce }: Replacement): Entry | undefined {
    const last = this.#latest(`${owner}/${uuid}`)
    if (nonce !== undefined && last?.nonce !== undefined && nonce <= last.nonce) {
      throw new RpcError(RPC_CODES.params, `replacementNonce: must be above ${last.nonce}, the last for this UUID`)
    }
    return last?.id === undefined ? undefined : this.#entries.get(last.id)
  }

  #replace(owner: string, { uuid, nonce }: Replacement, id: string | undefined): void {
    const key = `${owner}/${uuid}`
    const latest = { nonce: nonce ?? this.#latest(key)?.nonce, id }
    this.#replacements.set(key, latest)
    if (id === undefined) this.#standing.delete(key)
    else this.#standing.set(key, latest)
  }

  #latest(key: string): Latest | undefined {
    return this.#standing.get(key) ?? this.#replacements.get(key)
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
    if (entry.note.blockNumber === undefined) Object.assign(entry.note, { status, reason: undefined })
    const key = `${entry.owner}/${entry.replacement?.uuid}`
    if (this.#standing.get(key)?.id === entry.order.id) this.#standing.delete(key)
    this.#entries.delete(entry.order.id)
    this.#count(entry, -1)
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
