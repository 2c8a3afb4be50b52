import { CodedError } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import type { CallOptions, StreamOptions } from '../module/index.js'
import { type Address, encodePayload, type Frame, follow, Kind } from './frame.js'
import { BUS_LIMITS, hasRoom, type Window, windowKey } from './limits.js'
import { decodeValue } from './value.js'

/** An address with the name that errors give it. */
export type Target = Address & { readonly name: string }

const MAX_TIMEOUT_MS = 2 ** 31 - 1

/** Mirrors the router's window, so that calls beyond it wait here instead of being refused there. */
type Lane = Window & { readonly queue: Set<Outgoing>; isDraining: boolean }

type Outgoing = {
  readonly kind: number
  readonly target: Target
  readonly payload: Uint8Array
  readonly lane: Lane
  /** On the `performance.now()` clock. */
  readonly deadline: number
  /** Set once sent. */
  id: number | undefined
  /** Cleared once the caller has stopped listening. */
  listener: ((frame: Frame) => void) | undefined
}

/** The calling half of a context: calls and streams with deadlines, cancellation and back-pressure. */
export class BusClient {
  readonly #send: (frame: Frame) => void
  readonly #sent = new Map<number, Outgoing>()
  readonly #lanes = new Map<number, Lane>()
  #nextId = 0

  constructor(send: (frame: Frame) => void) {
    this.#send = send
  }

  call(target: Target, request: unknown, options?: CallOptions): Promise<unknown> {
    return new Promise((resolve, reject) => {
      const signal = options?.signal
      const timeoutMs = options?.timeoutMs ?? BUS_LIMITS.defaultTimeoutMs
      if (signal?.aborted) throw cancelled(target)
      if (!(timeoutMs > 0)) throw timedOut(target, timeoutMs)
      const isTimed = timeoutMs <= MAX_TIMEOUT_MS
      const outgoing = this.#prepare(Kind.call, target, request, isTimed ? performance.now() + timeoutMs : Infinity)

      const release = (): void => {
        clearTimeout(timer)
        signal?.removeEventListener('abort', abort)
      }
      const giveUp = (error: CodedError): void => {
        release()
        this.#abandon(outgoing)
        reject(error)
      }
      const abort = (): void => giveUp(cancelled(target))
      let timer: NodeJS.Timeout | undefined
      outgoing.listener = (frame) => {
        release()
        try {
          resolve(unwrap(frame))
        } catch (error) {
          reject(error)
        }
      }
      // The frame leaves first, so that the timer is set while the service is already at work.
      this.#submit(outgoing)
      if (!outgoing.listener) return
      if (isTimed) timer = setTimeout(() => giveUp(timedOut(target, timeoutMs)), timeoutMs).unref()
      signal?.addEventListener('abort', abort)
    })
  }

  async *stream(target: Target, request: unknown, { signal }: StreamOptions = {}): AsyncGenerator<unknown, void> {
    const outgoing = this.#prepare(Kind.open, target, request, Infinity)
    const frames: Frame[] = []
    let wake = (): void => {}
    const abort = (): void => {
      this.#abandon(outgoing)
      wake()
    }
    outgoing.listener = (frame) => {
      frames.push(frame)
      wake()
    }
    signal?.addEventListener('abort', abort)
    try {
      if (!signal?.aborted) this.#submit(outgoing)
      for (let consumed = 0; ; ) {
        if (signal?.aborted) throw cancelled(target)
        const frame = frames.shift()
        if (!frame) {
          await new Promise<void>((resolve) => {
            wake = resolve
          })
          continue
        }
        if (frame.kind === Kind.reply) return
        yield unwrap(frame)
        if (++consumed === BUS_LIMITS.streamCredit / 2 && outgoing.listener !== undefined) {
          this.#send(follow(Kind.credit, frame.id, undefined, consumed))
          consumed = 0
        }
      }
    } finally {
      signal?.removeEventListener('abort', abort)
      this.#abandon(outgoing)
    }
  }

  /** The calls and streams that await their last frame. */
  get openIds(): number[] {
    return [...this.#sent.keys()]
  }

  /** Takes a reply, an error or an item. */
  receive(frame: Frame): void {
    const outgoing = this.#sent.get(frame.id)
    if (!outgoing) return
    const { lane, listener } = outgoing
    if (frame.kind === Kind.item) return void listener?.(frame)
    this.#sent.delete(frame.id)
    outgoing.listener = undefined
    lane.open--
    lane.bytes -= outgoing.payload.length
    listener?.(frame)
    this.#drain(lane)
  }

  #drain(lane: Lane): void {
    // In the host a refusal comes back during the send, and a long queue would otherwise overflow the stack.
    if (lane.isDraining || lane.queue.size === 0) return
    lane.isDraining = true
    for (const waiting of lane.queue) {
      if (!fits(waiting)) break
      lane.queue.delete(waiting)
      this.#transmit(waiting)
    }
    lane.isDraining = false
  }

  #prepare(kind: number, target: Target, request: unknown, deadline: number): Outgoing {
    const payload = encodePayload(request)
    const key = windowKey(target.context, target.port, kind)
    let lane = this.#lanes.get(key)
    if (!lane) {
      lane = { open: 0, bytes: 0, queue: new Set(), isDraining: false }
      this.#lanes.set(key, lane)
    }
    return { kind, target, payload, lane, deadline, id: undefined, listener: undefined }
  }

  /** A stream never queues: the ones ahead of it may stay open for good, so the router's refusal is the better answer. */
  #submit(outgoing: Outgoing): void {
    if (outgoing.kind === Kind.open || (outgoing.lane.queue.size === 0 && fits(outgoing)))
      return void this.#transmit(outgoing)
    outgoing.lane.queue.add(outgoing)
  }

  #transmit(outgoing: Outgoing): void {
    do this.#nextId = (this.#nextId + 1) >>> 0
    while (this.#sent.has(this.#nextId))
    const { kind, target, payload, lane, deadline } = outgoing
    outgoing.id = this.#nextId
    this.#sent.set(outgoing.id, outgoing)
    lane.open++
    lane.bytes += payload.length
    const amount = deadline === Infinity ? 0 : Math.max(1, Math.ceil(deadline - performance.now()))
    this.#send({ kind, id: outgoing.id, context: target.context, port: target.port, amount, payload })
  }

  #abandon(outgoing: Outgoing): void {
    if (!outgoing.listener) return
    outgoing.listener = undefined
    if (outgoing.id !== undefined) return void this.#send(follow(Kind.cancel, outgoing.id))
    outgoing.lane.queue.delete(outgoing)
    this.#drain(outgoing.lane)
  }
}

function fits({ lane, payload }: Outgoing): boolean {
  return hasRoom(lane, payload.length)
}

/** The value of a reply or item. Throws the error that an error frame carries. */
export function unwrap(frame: Frame): unknown {
  const value = decodeValue(frame.payload)
  if (frame.kind !== Kind.error) return value
  const code = fieldOf(value, 'code')
  const message = fieldOf(value, 'message')
  throw typeof code === 'string' && typeof message === 'string'
    ? new CodedError(code, message)
    : new CodedError('SERVICE_FAILED', 'The service failed and gave no reason.')
}

function timedOut({ name }: Target, timeoutMs: number): CodedError {
  return new CodedError('CALL_TIMEOUT', `${name} did not answer within ${timeoutMs} ms.`)
}

function cancelled({ name }: Target): CodedError {
  return new CodedError('CALL_CANCELLED', `The call to ${name} was cancelled.`)
}
