// One request and its reply on a connection, within the server's budget of bytes.

import type { IncomingMessage, ServerResponse } from 'node:http'
import { Readable } from 'node:stream'
import { pipeline } from 'node:stream/promises'
import { readBounded } from '../../../base/bounded-read.js'
import type { ByteBudget, Holder } from './byte-budget.js'
import { bodyTooLarge, HttpError } from './http-error.js'
import type { Carrier, HttpReply } from './messages.js'

/** What keeping one piece of a body costs at least, however few bytes it has. */
const PIECE_BYTES = 256
/** A reply counts for at most this part of the budget, so that one of any size can be sent. */
const REPLY_PART = 1 / 4

export type Client = { readonly address: string | undefined; readonly source: string }

export class Exchange implements Carrier {
  readonly address: string | undefined
  readonly #source: string
  readonly #request: IncomingMessage
  readonly #response: ServerResponse
  readonly #budget: ByteBudget
  readonly #heldBytes: number
  #body: Holder | undefined
  #reply: Holder | undefined
  /** Set while the body is arriving, or waiting for its turn. */
  #stopReading: ((reason: unknown) => void) | undefined
  #gone: AbortController | undefined
  #isGone = false

  constructor(
    request: IncomingMessage,
    response: ServerResponse,
    client: Client,
    budget: ByteBudget,
    heldBytes: number,
  ) {
    this.address = client.address
    this.#source = client.source
    this.#request = request
    this.#response = response
    this.#budget = budget
    this.#heldBytes = heldBytes
  }

  get signal(): AbortSignal {
    this.#gone ??= new AbortController()
    if (this.#isGone) this.#gone.abort()
    return this.#gone.signal
  }

  /** After a refusal the rest is read and dropped, so that the client gets the refusal and not a reset. */
  readBody(maxBytes: number): Promise<Buffer> {
    const body = new Promise<Buffer>((resolve, reject) => {
      if (this.#isGone || this.#response.headersSent) throw cutShort()
      const holder = { source: this.#source, takeBack: () => stop(serverFull(this.#heldBytes)) }
      const stop = (reason: unknown): void => {
        this.#stopReading = undefined
        this.#budget.release(holder)
        reject(reason instanceof HttpError ? reason : cutShort())
        // Ends the read, and so frees its pieces, while the connection stays open. An AbortSignal would cost every request.
        this.#request.emit('error', reason)
      }
      const onWhole = (bytes: Buffer): void => {
        if (!this.#stopReading) return
        this.#budget.awaitTurn(holder, bytes.length, () => {
          this.#stopReading = undefined
          resolve(bytes)
        })
      }
      this.#body = holder
      this.#stopReading = stop
      readBounded(this.#request, {
        maxBytes,
        tooLarge: () => bodyTooLarge(maxBytes),
        onPiece: (bytes) => {
          if (!this.#stopReading) throw cutShort()
          this.#budget.add(holder, Math.max(bytes, PIECE_BYTES))
        },
      }).then(onWhole, (error: unknown) => this.#stopReading?.(error))
    })
    // A route may answer without waiting for it.
    body.catch(() => {})
    return body
  }

  send({ status = 200, headers, body }: HttpReply, commonHeaders: HttpReply['headers']): Promise<void> | undefined {
    this.releaseBody()
    const response = this.#response
    const head: Record<string, string | number> = { ...commonHeaders, ...headers }
    if (typeof body === 'object' && Symbol.asyncIterator in body) {
      response.writeHead(status, head).flushHeaders()
      return this.#stream(body)
    }
    const length = body === undefined ? 0 : Buffer.byteLength(body)
    if (status !== 204 && status !== 304) head['content-length'] = length
    response.writeHead(status, head).end(body)
    if (response.writableFinished || this.#isGone) return undefined
    // A client that does not read would otherwise keep its replies in memory for free.
    this.#reply = { source: this.#source, takeBack: () => this.#request.socket.destroy() }
    this.#budget.add(this.#reply, Math.min(length, Math.floor(this.#heldBytes * REPLY_PART)))
    return undefined
  }

  /** For when the route has ended. Until then its body counts, even if the client has gone. */
  releaseBody(): void {
    this.#stopReading?.(cutShort())
    if (this.#body) this.#budget.release(this.#body)
  }

  /** For when the reply has left, or the connection has closed. */
  close(): void {
    this.#isGone = !this.#response.writableFinished
    if (this.#isGone) this.#gone?.abort()
    this.#stopReading?.(cutShort())
    if (this.#reply) this.#budget.release(this.#reply)
  }

  async #stream(body: AsyncIterable<string | Uint8Array>): Promise<void> {
    if (body instanceof Readable) this.#response.once('close', () => body.destroy())
    if (this.#request.method === 'HEAD' || this.#isGone) {
      this.#response.end()
      if (body instanceof Readable) body.destroy()
      await body[Symbol.asyncIterator]().return?.()
      return
    }
    let failure: { error: unknown } | undefined
    const isGone = (): boolean => this.#isGone
    async function* pieces(): AsyncIterable<string | Uint8Array> {
      try {
        yield* body
      } catch (error) {
        // A client's leaving is how an endless stream ends.
        if (!isGone()) failure = { error }
        throw error
      }
    }
    await pipeline(pieces, this.#response, { signal: this.signal }).catch(() => {})
    if (failure) throw failure.error
  }
}

function cutShort(): HttpError {
  return new HttpError(400, 'The body was cut short.', { code: 'BODY_CUT_SHORT' })
}

function serverFull(heldBytes: number): HttpError {
  const message = `Open requests are over the limit of ${heldBytes} bytes in all. Try again.`
  return new HttpError(503, message, { code: 'SERVER_FULL' })
}
