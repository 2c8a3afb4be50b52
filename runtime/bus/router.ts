import { CodedError } from '../../base/coded-error.js'
import { type Address, errorFrame, type Frame, follow, Kind } from './frame.js'
import { BUS_LIMITS, hasRoom, type Window, windowKey } from './limits.js'
import type { Link } from './link.js'

/** Says why `caller` may not call `address` now, or nothing if it may. */
export type CallCheck = (caller: number, address: Address) => CodedError | undefined

/** One context's connection to the router. */
export type Attachment = {
  /** Throws when the sender breaks the protocol. */
  receive(frame: Frame): void
  /** Fails the calls that it was serving with `reason`, and cancels those it had made. */
  detach(reason: CodedError): void
}

type Peer = {
  readonly context: number
  readonly link: Link
  readonly made: Map<number, Exchange>
  readonly served: Map<number, Exchange>
  readonly windows: Map<number, Window>
  nextId: number
}

/** A call or stream under way. The service knows it by an ID of the router's, which no caller can choose. */
type Exchange = {
  /** Cleared once the caller has had its last frame or has gone. */
  caller: Peer | undefined
  readonly callerId: number
  readonly provider: Peer
  readonly id: number
  readonly window: Window
  readonly bytes: number
  readonly isStream: boolean
  credit: number
  cancelled: boolean
}

/**
 * Carries frames between contexts. It stamps each call with its caller, has it checked, and gives every caller its own
 * window at every service, so that none can fill a queue that another waits in. It never decodes a payload.
 */
export class Router {
  readonly #peers = new Map<number, Peer>()
  readonly #check: CallCheck

  constructor(check: CallCheck) {
    this.#check = check
  }

  attach(context: number, link: Link): Attachment {
    const peer: Peer = { context, link, made: new Map(), served: new Map(), windows: new Map(), nextId: 0 }
    this.#peers.set(context, peer)
    return {
      receive: (frame) => {
        if (frame.kind <= Kind.open) this.#begin(peer, frame)
        else if (frame.kind <= Kind.credit) steer(peer, frame)
        else answer(peer, frame)
      },
      detach: (reason) => {
        if (this.#peers.get(context) === peer) this.#peers.delete(context)
        for (const exchange of peer.served.values()) fail(exchange, reason.code, reason.message)
        for (const exchange of peer.made.values()) {
          exchange.caller = undefined
          cancel(exchange)
        }
        peer.served.clear()
        peer.made.clear()
      },
    }
  }

  #begin(caller: Peer, frame: Frame): void {
    if (caller.made.has(frame.id)) throw violation(`reuses the ID ${frame.id} of a call that is still open`)
    const refuse = (code: string, message: string): void => caller.link.send(errorFrame(frame.id, code, message))
    const refusal = this.#check(caller.context, frame)
    if (refusal) return void refuse(refusal.code, refusal.message)
    const provider = this.#peers.get(frame.context)
    if (!provider) return void refuse('MODULE_UNAVAILABLE', `Nothing is running at context ${frame.context}.`)
    if (provider.link.congested) return void refuse('BUS_BUSY', 'The service is not reading its calls.')

    const window = windowOf(provider, caller.context, frame)
    const bytes = frame.payload.length
    if (!hasRoom(window, bytes)) {
      const limit = `${BUS_LIMITS.window} open calls or ${BUS_LIMITS.windowBytes} bytes`
      return void refuse('BUS_BUSY', `This caller has reached its limit of ${limit} at the service.`)
    }
    window.open++
    window.bytes += bytes

    do provider.nextId = (provider.nextId + 1) >>> 0
    while (provider.served.has(provider.nextId))
    const id = provider.nextId
    const isStream = frame.kind === Kind.open
    const credit = isStream ? BUS_LIMITS.streamCredit : 0
    const exchange = { caller, callerId: frame.id, provider, id, window, bytes, isStream, credit, cancelled: false }
    caller.made.set(frame.id, exchange)
    provider.served.set(id, exchange)
    const { kind, port, amount, payload } = frame
    provider.link.send({ kind, id, context: caller.context, port, amount, payload })
  }
}

function windowOf(provider: Peer, caller: number, { port, kind }: Frame): Window {
  const key = windowKey(caller, port, kind)
  let window = provider.windows.get(key)
  if (!window) {
    window = { open: 0, bytes: 0 }
    provider.windows.set(key, window)
  }
  return window
}

/** A caller's cancel or credit. Either may cross with the last reply, so an unknown ID is no fault. */
function steer(caller: Peer, frame: Frame): void {
  const exchange = caller.made.get(frame.id)
  if (!exchange) return
  if (frame.kind === Kind.cancel) return void cancel(exchange)
  exchange.credit += frame.amount
  if (!exchange.isStream || frame.amount === 0 || exchange.credit > BUS_LIMITS.streamCredit) {
    throw violation(`gives credit outside the limit of ${BUS_LIMITS.streamCredit} stream items`)
  }
  exchange.provider.link.send(follow(Kind.credit, exchange.id, undefined, frame.amount))
}

/** The window frees only here, when the service has answered. Cancelling does not let a caller send more. */
function answer(provider: Peer, frame: Frame): void {
  const exchange = provider.served.get(frame.id)
  if (!exchange) throw violation(`answers the call ${frame.id}, which is not open`)
  const isLast = frame.kind !== Kind.item
  if (isLast) {
    provider.served.delete(frame.id)
    exchange.window.open--
    exchange.window.bytes -= exchange.bytes
  } else if (--exchange.credit < 0) throw violation('is a stream item for which the caller gave no credit')

  const { caller } = exchange
  if (!caller) return
  if (caller.link.congested) {
    fail(exchange, 'BUS_BUSY', `The answer was dropped: over the limit of ${BUS_LIMITS.backlogBytes} unread bytes.`)
    if (!isLast) cancel(exchange)
    return
  }
  if (isLast) caller.made.delete(exchange.callerId)
  caller.link.send(follow(frame.kind, exchange.callerId, frame.payload))
}

function cancel(exchange: Exchange): void {
  if (exchange.cancelled) return
  exchange.cancelled = true
  exchange.provider.link.send(follow(Kind.cancel, exchange.id))
}

function fail(exchange: Exchange, code: string, message: string): void {
  const { caller } = exchange
  exchange.caller = undefined
  caller?.made.delete(exchange.callerId)
  caller?.link.send(errorFrame(exchange.callerId, code, message))
}

function violation(problem: string): CodedError {
  return new CodedError('BUS_PROTOCOL', `The frame ${problem}.`)
}
