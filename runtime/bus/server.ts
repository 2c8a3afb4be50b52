import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { encodePayload, errorFrame, type Frame, follow, Kind } from './frame.js'
import { BUS_LIMITS } from './limits.js'
import { decodeValue } from './value.js'

const MAX_ERROR_CHARACTERS = 4096

/** A call or stream being served. */
export class Incoming {
  /** The caller's context, as the router stamped it. */
  readonly from: number
  /** When the caller stops waiting, in Unix milliseconds. */
  readonly deadline: number
  readonly isStream: boolean
  credit: number = BUS_LIMITS.streamCredit
  finished = false
  wake: (() => void) | undefined
  cancelled = false
  timer: NodeJS.Timeout | undefined
  #controller: AbortController | undefined

  constructor({ kind, context, amount }: Frame) {
    this.from = context
    this.deadline = amount === 0 ? Infinity : Date.now() + amount
    this.isStream = kind === Kind.open
  }

  /** Made on first use: most services never look, and a controller costs as much as the rest of a call. */
  get signal(): AbortSignal {
    this.#controller ??= new AbortController()
    if (this.cancelled) this.#controller.abort()
    return this.#controller.signal
  }

  cancel(): void {
    this.cancelled = true
    this.#controller?.abort()
    this.wake?.()
  }
}

export type Handler = (request: unknown, incoming: Incoming) => unknown

/** `caller` is the context whose call failed. */
export type Report = (error: unknown, caller: number) => void

/** The serving half of a context. Every call or stream ends in exactly one reply or error. */
export class BusServer {
  readonly #send: (frame: Frame) => void
  readonly #report: Report
  readonly #handlers = new Map<number, Handler>()
  readonly #open = new Map<number, Incoming>()

  /** `report` gets the errors that have no code. Those are bugs, and their text is not for the caller. */
  constructor(send: (frame: Frame) => void, report: Report) {
    this.#send = send
    this.#report = report
  }

  serve(port: number, handler: Handler): void {
    this.#handlers.set(port, handler)
  }

  /** Whether a call from a context that `matches` is still being served. Streams do not count. */
  isServing(matches: (context: number) => boolean): boolean {
    return [...this.#open.values()].some(({ from, isStream, cancelled }) => !isStream && !cancelled && matches(from))
  }

  cancelAll(): void {
    for (const incoming of this.#open.values()) incoming.cancel()
  }

  /** Takes a call, an open, a cancel or a credit. */
  receive(frame: Frame): void {
    if (frame.kind <= Kind.open) return void this.#begin(frame)
    const incoming = this.#open.get(frame.id)
    if (!incoming) return
    if (frame.kind === Kind.cancel) {
      // The answer frees the caller's window, so it waits for the handler. Otherwise cancelling could pile up work.
      const giveUp = (): void => this.#finish(incoming, errorFrame(frame.id, 'CALL_CANCELLED', 'The caller cancelled.'))
      incoming.timer = setTimeout(giveUp, BUS_LIMITS.cancelGraceMs).unref()
      incoming.cancel()
    } else {
      incoming.credit += frame.amount
      incoming.wake?.()
    }
  }

  #begin(frame: Frame): void {
    const { id, port } = frame
    const incoming = new Incoming(frame)
    this.#open.set(id, incoming)
    try {
      const handler = this.#handlers.get(port)
      if (!handler) throw new CodedError('SERVICE_UNKNOWN', `Nothing is served at port ${port}.`)
      const result = handler(decodeValue(frame.payload), incoming)
      if (typeof (result as PromiseLike<unknown> | undefined)?.then !== 'function') this.#answer(id, incoming, result)
      else {
        Promise.resolve(result)
          .then((value) => this.#answer(id, incoming, value))
          .catch((error) => this.#fail(id, incoming, error))
      }
    } catch (error) {
      this.#fail(id, incoming, error)
    }
  }

  #answer(id: number, incoming: Incoming, result: unknown): void {
    const isStream = typeof result === 'object' && result !== null && Symbol.asyncIterator in result
    if (isStream !== incoming.isStream) {
      const advice = isStream ? 'is a stream: use bus.stream' : 'is not a stream: use bus.call'
      throw new CodedError('SERVICE_KIND', `This service ${advice}.`)
    }
    if (!isStream) this.#finish(incoming, follow(Kind.reply, id, encodePayload(result)))
    else this.#pump(id, incoming, result as AsyncIterable<unknown>).catch((error) => this.#fail(id, incoming, error))
  }

  async #pump(id: number, incoming: Incoming, items: AsyncIterable<unknown>): Promise<void> {
    for await (const item of items) {
      while (incoming.credit === 0 && !incoming.cancelled) {
        await new Promise<void>((resolve) => {
          incoming.wake = resolve
        })
      }
      if (incoming.cancelled) break
      incoming.credit--
      this.#send(follow(Kind.item, id, encodePayload(item)))
    }
    this.#finish(incoming, follow(Kind.reply, id))
  }

  #fail(id: number, incoming: Incoming, error: unknown): void {
    if (incoming.finished) return
    const code = codeOf(error)
    if (code === undefined && !incoming.cancelled) this.#report(error, incoming.from)
    const message = code === undefined ? 'The service failed; its log says why.' : messageOf(error)
    this.#finish(incoming, errorFrame(id, code ?? 'SERVICE_FAILED', message.slice(0, MAX_ERROR_CHARACTERS)))
  }

  #finish(incoming: Incoming, frame: Frame): void {
    if (incoming.finished) return
    incoming.finished = true
    clearTimeout(incoming.timer)
    this.#open.delete(frame.id)
    this.#send(frame)
  }
}
