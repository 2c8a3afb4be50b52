// Priority updates, which go in just before the first order that reads a slot that they write.
import { ADDRESS_LENGTH, type Key } from '../../ethereum/evm/state.js'
import { isNote } from '../assertions/rules.js'
import type { Attempt, Draft } from '../engine/draft.js'
import type { Order } from '../orders/order.js'
import type { Trial } from '../orders/pool.js'

const UNREAD = 'nothing in the block reads what it writes'

type Live = { readonly order: Order; readonly writes: ReadonlySet<Key> }
type Report = (order: Order, trial: Trial) => void

const sequenceOf = ({ update }: Order): number => update?.sequence ?? 0

/** Whether a sender of both has a transaction in `a` whose nonce stands so to one in `b`. */
function haveNonces(a: Order, b: Order, relation: (a: bigint, b: bigint) => boolean): boolean {
  return a.transactions.some((x) => b.transactions.some((y) => x.from === y.from && relation(x.nonce, y.nonce)))
}

const clashes = (a: Order, b: Order): boolean => haveNonces(a, b, (x, y) => x === y)
const precedes = (a: Order, b: Order): boolean => haveNonces(a, b, (x, y) => x < y) && !clashes(a, b)

export class Updates {
  readonly #live = new Map<string, Live>()
  /** By slot, the oldest first. */
  #writers = new Map<Key, Order[]>()
  readonly #report: Report

  constructor(report: Report) {
    this.#report = report
  }

  /** `draft` is empty. Gives the slots for which an order may now run otherwise. */
  async change(draft: Draft, added: readonly Order[], removed: readonly string[]): Promise<Set<Key>> {
    const former = new Set(this.#live.values())
    for (const id of removed) this.#live.delete(id)
    for (const order of added) await this.#admit(draft, order)
    const now = new Set(this.#live.values())
    this.#writers = new Map()
    for (const { order, writes } of this.#inOrder())
      for (const key of writes) this.#writers.get(key)?.push(order) ?? this.#writers.set(key, [order])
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
    const [start, tried, sum] = [draft.mark(), new Set<Order>(), { profit: 0n, gas: 0n }]
    for (;;) {
      const [mark, read] = [draft.mark(), new Set<Order>()]
      const attempt = await draft.add(order, (key) => {
        for (const update of this.#writers.get(key) ?? []) read.add(update)
      })
      const wanted = [...read].filter((update) => !tried.has(update) && !draft.holds(update))
      if (wanted.length === 0) {
        if ('profit' in attempt) return { profit: sum.profit + attempt.profit, gas: sum.gas + attempt.gas }
        draft.revert(start)
        return attempt
      }
      draft.revert(mark)
      for (const update of wanted.sort((a, b) => sequenceOf(a) - sequenceOf(b))) {
        tried.add(update)
        const placed = await this.#place(draft, update)
        if ('profit' in placed) Object.assign(sum, { profit: sum.profit + placed.profit, gas: sum.gas + placed.gas })
      }
    }
  }

  /** Says what became of each in a finished block. */
  reportOn(draft: Draft): void {
    for (const { order } of this.#live.values()) {
      const reason = order.update?.isTop ? 'it could not be placed beside the rest' : UNREAD
      this.#report(order, draft.holds(order) ? { profit: 0n } : { profit: 0n, reason })
    }
  }

  #inOrder(): Live[] {
    return [...this.#live.values()].sort((a, b) => sequenceOf(a.order) - sequenceOf(b.order))
  }

  /** With the updates whose nonces it waits for, or not at all. */
  async #place(draft: Draft, update: Order): Promise<Attempt & { readonly from?: number }> {
    const [start, sum] = [draft.mark(), { profit: 0n, gas: 0n, from: 0 }]
    const earlier = this.#inOrder().flatMap(({ order }) => (order !== update && precedes(order, update) ? order : []))
    for (const order of [...earlier.sort((a, b) => (precedes(a, b) ? -1 : Number(precedes(b, a)))), update]) {
      if (draft.holds(order)) continue
      const from = draft.state.mark()
      const attempt = await draft.add(order)
      if ('profit' in attempt)
        Object.assign(sum, { profit: sum.profit + attempt.profit, gas: sum.gas + attempt.gas, from })
      else if (order === update) {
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
    if ('reason' in attempt) return this.#report(order, attempt)
    const written = draft.state.keysWrittenSince(attempt.from ?? 0)
    draft.revert(start)
    const writes = new Set(written.filter((key) => key.length > ADDRESS_LENGTH && !isNote(key)))
    const rivals = this.#inOrder().filter(
      (live) =>
        clashes(live.order, order) || (!precedes(live.order, order) && [...writes].some((key) => live.writes.has(key))),
    )
    const isStale = rivals.some((rival) => sequenceOf(rival.order) > sequenceOf(order))
    if (!isStale) this.#live.set(order.id, { order, writes })
    for (const evicted of isStale ? [order] : rivals.map((rival) => rival.order)) {
      this.#live.delete(evicted.id)
      this.#report(evicted, { isEvicted: true })
    }
  }
}
