// What an ordering module is shown, in batches, and what it has said.
import { toHex } from 'redoubt/module'
import type { Candidate, RankReply, RankRequest } from '../contract.js'
import type { Placed } from '../engine/draft.js'
import type { Valued } from '../engine/fill.js'
import { LIMITS } from '../limits.js'
import type { Order } from '../orders/order.js'

/** Far enough under the bus's limits that any one order still fits on top. */
const BATCH = { bytes: 2 ** 20, items: 100_000 } as const
const ITEMS = { order: 10, transaction: 24, log: 12 } as const

export type Scores = RankReply['scores']
/** Undefined if the module has failed and the settings allow going on without it. */
export type Rank = (request: RankRequest) => Promise<Scores | undefined>

type Entry = { readonly candidate: Candidate; readonly bytes: number; readonly items: number }
type Batch = { readonly entries: Entry[]; bytes: number; items: number; scores?: Scores | undefined }

export class Ranking {
  readonly #block: RankRequest['block']
  readonly #rank: Rank
  /** In the order of their arrival, so that a new order changes only the last batch. */
  readonly #entries = new Map<string, Entry>()
  /** The latest for each order, which stands while the module fails. */
  readonly #scores = new Map<string, bigint | null>()
  #batches: Batch[] = []

  constructor(block: RankRequest['block'], rank: Rank) {
    this.#block = block
    this.#rank = rank
  }

  /** `placed` is how it ran alone. Without signatures, the module cannot send a transaction anywhere. */
  show({ id, transactions }: Order, valued: Omit<Valued, 'order'> | undefined, placed: readonly Placed[]): void {
    const size = { bytes: 0, items: ITEMS.order }
    let hasAllLogs = valued !== undefined
    const shown = transactions.map(({ hash, from, to, nonce, value, data, gasLimit, maxFee, maxTip }) => {
      const all = placed.find(({ transaction }) => transaction.hash === hash)?.result.logs ?? []
      const logs = all.filter(({ data }) => data.length <= LIMITS.shownLogBytes).slice(0, LIMITS.shownLogs)
      hasAllLogs &&= logs.length === all.length
      size.bytes += logs.reduce((sum, log) => sum + log.data.length, data.length)
      size.items += ITEMS.transaction + ITEMS.log * logs.length
      const own = { hash, from, to, nonce, value, data: toHex(data), gasLimit, maxFee, maxTip }
      return { ...own, logs: logs.map((log) => ({ ...log, data: toHex(log.data) })) }
    })
    this.#entries.set(id, {
      ...size,
      candidate: { id, profit: valued?.profit, gas: valued?.gas, hasAllLogs, transactions: shown },
    })
  }

  forget(id: string): void {
    this.#entries.delete(id)
    this.#scores.delete(id)
  }

  /** By ID, where null is a veto. Only batches that have changed are asked about. */
  async scores(): Promise<ReadonlyMap<string, bigint | null>> {
    const former = this.#batches
    this.#batches = this.#split()
    for (const [at, batch] of this.#batches.entries()) {
      const { entries = [], scores } = former[at] ?? {}
      if (entries.length === batch.entries.length && entries.every((entry, index) => entry === batch.entries[index]))
        batch.scores = scores
    }
    for (const batch of this.#batches) {
      batch.scores ??= await this.#rank({ block: this.#block, orders: batch.entries.map(({ candidate }) => candidate) })
      if (!batch.scores) break
    }
    for (const { entries, scores = [] } of this.#batches)
      for (const [at, score] of scores.entries()) this.#scores.set(entries[at]?.candidate.id as string, score)
    return this.#scores
  }

  #split(): Batch[] {
    const batches: Batch[] = []
    for (const entry of this.#entries.values()) {
      let last = batches.at(-1)
      if (!last || last.entries.length >= LIMITS.rankedOrders || last.bytes > BATCH.bytes || last.items > BATCH.items) {
        last = { entries: [], bytes: 0, items: 0 }
        batches.push(last)
      }
      last.entries.push(entry)
      last.bytes += entry.bytes
      last.items += entry.items
    }
    return batches
  }
}
