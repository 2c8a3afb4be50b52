// Requests in the store, so that a restart loses none that was acknowledged.
import {
  type Log,
  type LogOnce,
  logOnce,
  RPC_CODES,
  RpcError,
  reasonOf,
  type Store,
  storedValues,
} from 'redoubt/module'
import { type PackedRequest, REQUEST_FORMAT } from '../orders/requests.js'

const PREFIX = 'request/'
const DELETES = 1000

/** Each value is `{ passed: PackedRequest }`. */
const stored = storedValues('builder', REQUEST_FORMAT)

export class Journal {
  readonly #store: Store
  readonly #outage: LogOnce

  constructor(store: Store, log: Log) {
    this.#store = store
    this.#outage = logOnce((problem) => log.error(`Orders are not being stored: ${problem}`))
  }

  /** The latest first. */
  async read(): Promise<PackedRequest[]> {
    const all: PackedRequest[] = []
    for await (const [, { passed }] of stored.list<{ passed: PackedRequest }>(this.#store, PREFIX)) all.push(passed)
    return all.sort((a, b) => b.arrival.time - a.arrival.time)
  }

  async put(passed: PackedRequest): Promise<void> {
    try {
      await this.#store.put(PREFIX + passed.id, stored.wrap({ passed }))
      this.#outage.clear()
    } catch (error) {
      this.#outage.report(reasonOf(error))
      throw new RpcError(
        RPC_CODES.refused,
        'The builder has taken this but could not store it, so a restart would lose it',
      )
    }
  }

  /** One that stays is deleted after the next start. */
  delete(ids: readonly string[]): void {
    for (let at = 0; at < ids.length; at += DELETES)
      this.#store.batch(ids.slice(at, at + DELETES).map((id) => ({ delete: PREFIX + id }))).catch(() => {})
  }
}
