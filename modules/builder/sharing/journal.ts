// Requests in the store, so that a restart loses none that was acknowledged.
import type { Context } from 'redoubt/module'
import { RPC_CODES, RpcError, reasonOf, storedValues } from 'redoubt/module'
import { type PackedRequest, REQUEST_FORMAT } from '../orders/requests.js'

const PREFIX = 'request/'
const DELETES = 1000

const stored = storedValues('builder', REQUEST_FORMAT)

export class Journal {
  readonly #context: Pick<Context, 'store' | 'log'>
  #said: string | undefined

  constructor(context: Pick<Context, 'store' | 'log'>) {
    this.#context = context
  }

  /** The latest first. */
  async read(): Promise<PackedRequest[]> {
    const all: PackedRequest[] = []
    for await (const [, { passed }] of stored.list<{ passed: PackedRequest }>(this.#context.store, PREFIX))
      all.push(passed)
    return all.sort((a, b) => b.arrival.time - a.arrival.time)
  }

  async put(passed: PackedRequest): Promise<void> {
    try {
      await this.#context.store.put(PREFIX + passed.id, stored.wrap({ passed }))
      this.#said = undefined
    } catch (error) {
      if (this.#said !== reasonOf(error)) this.#context.log.error(`Orders are not being stored: ${reasonOf(error)}`)
      this.#said = reasonOf(error)
      throw new RpcError(
        RPC_CODES.refused,
        'The builder has taken this but could not store it, so a restart would lose it',
      )
    }
  }

  /** One that stays is deleted after the next start. */
  delete(ids: readonly string[]): void {
    for (let at = 0; at < ids.length; at += DELETES)
      this.#context.store.batch(ids.slice(at, at + DELETES).map((id) => ({ delete: PREFIX + id }))).catch(() => {})
  }
}
