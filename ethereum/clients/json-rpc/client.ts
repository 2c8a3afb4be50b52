import { CodedError, reasonOf } from '../../../base/coded-error.js'
import { fieldOf } from '../../../base/fields.js'
import { parseWith, type Schema } from '../../../runtime/module/schema.js'

/** Under every common node's limit. */
const BATCH_CALLS = 300
const TIMEOUT_MS = 5000

/** One call, as it goes on the wire. */
export type JsonRpcCall = {
  readonly jsonrpc: '2.0'
  readonly id: number
  readonly method: string
  readonly params: readonly unknown[]
}

/** Carries a call or a batch of them to a server, and gives the JSON of its answer. */
export type JsonRpcTransport = (message: JsonRpcCall | readonly JsonRpcCall[], timeoutMs: number) => Promise<unknown>

/** How a `JsonRpcClient` calls its server. */
export type JsonRpcOptions = {
  /** What errors call the server. "The node" unless given. */
  readonly name?: string | undefined
  /** 5 seconds unless given. */
  readonly timeoutMs?: number | undefined
  /** Whether calls that are made in one tick go as one batch. Not every server takes batches. */
  readonly batches?: boolean | undefined
}

type Waiting = { readonly call: JsonRpcCall; resolve(result: unknown): void; reject(error: Error): void }

/**
 * A JSON-RPC 2.0 server. A call rejects with `NODE_UNAVAILABLE`, whose `cause` is the transport's error, or with
 * `NODE_REFUSED`, whose `cause` is the server's own error object.
 *
 * @example
 * const server = new HttpClient(context.network).jsonRpc('http://127.0.0.1:8545')
 * const version = await server.read(z.string(), 'web3_clientVersion')
 */
export class JsonRpcClient {
  readonly #transport: JsonRpcTransport
  readonly #name: string
  readonly #timeoutMs: number
  readonly #batches: boolean
  readonly #queue: Waiting[] = []
  #lastId = 0

  constructor(
    transport: JsonRpcTransport,
    { name = 'The node', timeoutMs = TIMEOUT_MS, batches = false }: JsonRpcOptions = {},
  ) {
    this.#transport = transport
    this.#name = name
    this.#timeoutMs = timeoutMs
    this.#batches = batches
  }

  /** The result as it came. Nothing checks that it is a `Result`. */
  call<Result = unknown>(method: string, ...params: unknown[]): Promise<Result> {
    return new Promise((resolve, reject) => {
      const call = { jsonrpc: '2.0', id: ++this.#lastId, method, params } as const
      const waiting = { call, resolve: resolve as Waiting['resolve'], reject }
      if (!this.#batches) void this.#send(call, [waiting])
      else if (this.#queue.push(waiting) === 1) process.nextTick(() => this.#sendQueue())
    })
  }

  /** The result as `schema` parses it. One that does not fit rejects with `REPLY_INVALID`, and names the field. */
  async read<Result>(schema: Schema<Result>, method: string, ...params: unknown[]): Promise<Result> {
    return parseWith(schema, await this.call(method, ...params), `${this.#name}'s ${method}`, 'REPLY_INVALID')
  }

  #sendQueue(): void {
    while (this.#queue.length > 0) {
      const batch = this.#queue.splice(0, BATCH_CALLS)
      const calls = batch.map(({ call }) => call)
      void this.#send(calls, batch)
    }
  }

  async #send(message: JsonRpcCall | readonly JsonRpcCall[], batch: readonly Waiting[]): Promise<void> {
    let answer: unknown
    try {
      answer = await this.#transport(message, this.#timeoutMs)
    } catch (error) {
      const failure = this.#unavailable(error)
      for (const { reject } of batch) reject(failure)
      return
    }
    const replies = new Map([answer].flat().map((reply) => [fieldOf(reply, 'id'), reply]))
    // A server that refuses a whole batch answers once, with no ID.
    for (const waiting of batch)
      this.#settle(waiting, this.#batches ? (replies.get(waiting.call.id) ?? replies.get(null)) : answer)
  }

  #settle({ call, resolve, reject }: Waiting, reply: unknown): void {
    const error = reply === undefined ? 'it did not answer that call' : fieldOf(reply, 'error')
    const result = fieldOf(reply, 'result')
    if (error)
      reject(
        new CodedError('NODE_REFUSED', `${this.#name} refused ${call.method}: ${reasonOf(error)}`, { cause: error }),
      )
    else if (result === undefined && fieldOf(reply, 'id') !== call.id)
      reject(this.#unavailable(new Error('it does not speak JSON-RPC')))
    else resolve(result)
  }

  #unavailable(cause: unknown): CodedError {
    return new CodedError('NODE_UNAVAILABLE', `${this.#name} cannot be reached: ${reasonOf(cause)}`, { cause })
  }
}
