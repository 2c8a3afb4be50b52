import { CodedError, type Network } from 'redoubt/module'
import { reasonOf } from '../../../base/coded-error.js'
import { type Call, type Transport, transportFor } from './transports.js'

/** Under every common node's limit. */
const BATCH_CALLS = 300
const TIMEOUT_MS = 5000

type Waiting = { readonly call: Call; resolve(result: unknown): void; reject(error: Error): void }

/** An execution node. Calls that are made in one tick go as one batch. */
export class NodeClient {
  readonly #transport: Transport
  readonly #queue: Waiting[] = []
  #lastId = 0

  constructor(url: string, network: Pick<Network, 'connect'>) {
    this.#transport = transportFor(url, network)
  }

  /** Rejects with `NODE_UNAVAILABLE`, or with `NODE_REFUSED` and the node's own words. */
  call<Result>(method: string, ...params: unknown[]): Promise<Result> {
    return new Promise((resolve, reject) => {
      const call = { jsonrpc: '2.0', id: ++this.#lastId, method, params } as const
      if (this.#queue.push({ call, resolve: resolve as Waiting['resolve'], reject }) > 1) return
      process.nextTick(() => {
        while (this.#queue.length > 0) void this.#send(this.#queue.splice(0, BATCH_CALLS))
      })
    })
  }

  async #send(batch: readonly Waiting[]): Promise<void> {
    try {
      const answer = await this.#transport(
        batch.map(({ call }) => call),
        TIMEOUT_MS,
      )
      const replies = new Map([answer].flat().map((reply) => [Object(reply).id, Object(reply)]))
      for (const { call, resolve, reject } of batch) {
        // A node that refuses a whole batch answers once, with no ID.
        const reply = replies.get(call.id) ?? replies.get(null) ?? { error: 'it did not answer that call' }
        if (reply.error)
          reject(new CodedError('NODE_REFUSED', `The node refused ${call.method}: ${reasonOf(reply.error)}`))
        else resolve(reply.result)
      }
    } catch (error) {
      const failure = new CodedError('NODE_UNAVAILABLE', `The node cannot be reached: ${reasonOf(error)}`)
      for (const { reject } of batch) reject(failure)
    }
  }
}
