// Priority updates, which go in just before the first order that reads a slot that they write.

import type { Hex } from 'redoubt/module'
import { isVirtualKey } from '../assertions/assertion-set.js'
import type { Attempt, Draft } from '../engine/draft.js'
import { nonceProblem } from '../engine/fill.js'
import { ADDRESS_LENGTH, type Key } from '../evm/state.js'
import { append } from '../multimap.js'
import type { Order } from '../orders/order.js'
import type { Trial } from '../orders/pool.js'

const UNREAD = 'nothing in the block reads what it writes'

type Live = { readonly order: Order; readonly writes: ReadonlySet<Key> }
type Added = { readonly attempt: Attempt; readonly pulled: readonly Order[]; readonly read: ReadonlySet<Order> }
type Report = (order: Order, trial: Trial) => void

const sequenceOf = ({ update }: Order): number => update?.sequence ?? 0

/** Whether a sender of both has a transaction in `a` whose nonce stands so to one in `b`. */
function haveNonces(a: Order, b: Order, relation: (a: bigint, b: bigint) => boolean): boolean {
  return a.transactions.some((x) => b.transactions.some((y) => x.from === y.from && relation(x.nonce, y.nonce)))
}

const clashes = (a: Order, b: Order): boolean => haveNonces(a, b, (x, y) => x === y)
const precedes = (a: Order, b: Order): boolean => haveNonces(a, b, (x, y) => x < y) && !clashes(a, b)

export class PriorityUpdates {
  readonly #live = new Map<string, Live>()
  /** Those that failed, perhaps for want of an update with an earlier nonce. */
  readonly #early = new Map<string, Order>()
  /** Those that `#writers` was made from. */
  #listed = new Set<Live>()
  /** By slot, the oldest first. */
  #writers = new Map<Key, Order[]>()
  readonly #report: Report

  constructor(report: Report) {
    this.#report = report
  }

  /** `draft` is empty. Gives the slots for which an order may now run otherwise. */
  async change(draft: Draft, added: readonly Order[], removed: readonly string[]): Promise<Set<Key>> {
    for (const id of removed) for (const list of [this.#live, this.#early]) list.delete(id)
    for (const order of added) await this.#admit(draft, order)
    const former = this.#listed
    const now = new Set(this.#live.values())
    this.#listed = now
    this.#writers = new Map()
    for (const { order, writes } of this.#inOrder()) for (const key of writes) append(this.#writers, key, order)
    return new Set([...former, ...now].flatMap((live) => (former.has(live) && now.has(live) ? [] : [...live.writes])))
  }

  /** Gives their profit. */
  async placeTop(draft: Draft): Promise<bigint> {
    let profit = 0n
    for (const { order } of this.#inOrder()) {
      const attempt = order.update?.isTop ? await this.#place(draft, order) : undefined
      if (attempt && 'profit' in attempt) profit += attempt.profit
    }
    return profit
  }

  /** Adds an order after the updates that it reads, also if it fails without them. Their profit and gas count as its own. */
  async add(draft: Draft, order: Order): Promise<Attempt> {
    if (this.#writers.size === 0) return draft.add(order)
    const start = draft.mark()
    const first = await this.#addAfterUpdates(draft, order, [])
    const idle = first.pulled.filter((update) => !first.read.has(update))
    if (idle.length === 0) return first.attempt
    // Only a transaction that was dropped read these. They stay all the same if it would pass on the stale value.
    draft.revert(start)
    const second = await this.#addAfterUpdates(draft, order, idle)
    if ('profit' in second.attempt && !idle.some((update) => second.read.has(update))) return second.attempt
    draft.revert(start)
    return (await this.#addAfterUpdates(draft, order, [])).attempt
  }

  /** Says what became of each in a finished block. */
  reportOn(draft: Draft): void {
    for (const { order } of this.#live.values()) {
      const reason = order.update?.isTop ? 'it could not be placed beside the rest' : UNREAD
      this.#report(order, draft.holds(order) ? { profit: 0n } : { profit: 0n, reason })
    }
  }

  /** `read` has the updates to the slots that its transactions in the block have read. */
  async #addAfterUpdates(draft: Draft, order: Order, without: readonly Order[]): Promise<Added> {
    const start = draft.mark()
    const tried = new Set(without)
    const sum = { profit: 0n, gas: 0n }
    const pulled: Order[] = []
    for (;;) {
      const mark = draft.mark()
      const reads: [update: Order, reader: Hex][] = []
      const attempt = await draft.add(order, (key, { hash }) => {
        for (const update of this.#writers.get(key) ?? []) reads.push([update, hash])
      })
      const wanted = [...new Set(reads.map(([update]) => update))].filter(
        (each) => !tried.has(each) && !draft.holds(each),
      )
      if (wanted.length === 0 && 'reason' in attempt) {
        draft.revert(start)
        return { attempt, pulled: [], read: new Set() }
      }
      if (wanted.length === 0 && 'profit' in attempt) {
        const placed = new Set(draft.placed.slice(mark.placed).map(({ transaction }) => transaction.hash))
        const read = new Set(reads.flatMap(([update, reader]) => (placed.has(reader) ? update : [])))
        return { attempt: { profit: sum.profit + attempt.profit, gas: sum.gas + attempt.gas }, pulled, read }
      }
      draft.revert(mark)
      for (const update of wanted.sort((a, b) => sequenceOf(a) - sequenceOf(b))) {
        tried.add(update)
        const placed = await this.#place(draft, update)
        if ('reason' in placed) continue
        pulled.push(update)
        sum.profit += placed.profit
        sum.gas += placed.gas
      }
    }
  }

  #inOrder(): Live[] {
    return [...this.#live.values()].sort((a, b) => sequenceOf(a.order) - sequenceOf(b.order))
  }

  /** With the updates whose nonces it waits for, or not at all. */
  async #place(draft: Draft, update: Order): Promise<Attempt & { readonly from?: number }> {
    const start = draft.mark()
    const sum = { profit: 0n, gas: 0n, from: 0 }
    const earlier = this.#inOrder().flatMap(({ order }) => (order !== update && precedes(order, update) ? order : []))
    for (const order of [...earlier.sort((a, b) => (precedes(a, b) ? -1 : Number(precedes(b, a)))), update]) {
      if (draft.holds(order)) continue
      const from = draft.state.mark()
      const attempt = await draft.add(order)
      if ('profit' in attempt) {
        sum.profit += attempt.profit
        sum.gas += attempt.gas
        sum.from = from
      } else if (order === update) {
        draft.revert(start)
        return attempt
      }
    }
    return sum
  }

  /** One that fails evicts nothing. */
  async #admit(draft: Draft, order: Order): Promise<void> {
    const start = draft.mark()
    const attempt = await this.#place(draft, order)
    if ('reason' in attempt) {
      const problem = await nonceProblem(order, draft.state)
      if (problem?.waitsFor) this.#early.set(order.id, order)
      return this.#report(order, attempt)
    }
    this.#early.delete(order.id)
    const written = draft.state.keysWrittenSince(attempt.from ?? 0)
    draft.revert(start)
    const writes = new Set(written.filter((key) => key.length > ADDRESS_LENGTH && !isVirtualKey(key)))
    const rivals = this.#inOrder().filter(
      ({ order: other, writes: theirs }) =>
        other.id !== order.id &&
        (clashes(other, order) || (!precedes(other, order) && [...writes].some((key) => theirs.has(key)))),
    )
    const isStale = rivals.some((rival) => sequenceOf(rival.order) > sequenceOf(order))
    if (!isStale) this.#live.set(order.id, { order, writes })
    for (const evicted of isStale ? [order] : rivals.map((rival) => rival.order)) {
      this.#live.delete(evicted.id)
      this.#report(evicted, { isEvicted: true })
    }
    for (const early of isStale ? [] : this.#early.values()) if (precedes(order, early)) await this.#admit(draft, early)
  }
}
