// The first builder sends a request to each of its peers. The others only offer its ID, which is enough to get round a
// broken link, and a new link starts with an offer of all.
import type { Socket } from 'node:net'
import { type Context, type Counter, codeOf, gaugeOf, type Log, messageOf } from 'redoubt/module'
import { frameOf, type Message, messagesFrom } from './messages.js'
import type { RequestLog } from './request-log.js'

const OFFER_MS = 50
const IDS_A_MESSAGE = 4096
/** More than a request log holds. A peer that is further behind starts over on a new link. */
const BACKLOG_IDS = 1_500_000
/** How long one peer has to send a request before another is asked. */
const PATIENCE_MS = 2000

/** All are IDs, so a slow peer holds no copies. */
type Peer = {
  readonly socket: Socket
  readonly toSend: Set<string>
  readonly toOffer: Set<string>
  readonly offered: Set<string>
}

export class Gossip {
  readonly #requestLog: RequestLog
  readonly #log: Log
  readonly #peers = new Set<Peer>()
  /** When each was asked for, the oldest first. */
  readonly #asked = new Map<string, number>()
  readonly #received: Counter<'result'>

  constructor(context: Pick<Context, 'log' | 'metrics'>, requestLog: RequestLog) {
    const peers = this.#peers
    this.#requestLog = requestLog
    this.#log = context.log
    this.#received = context.metrics.counter({
      name: 'builder_peer_requests_total',
      help: 'Orders and cancellations from peers: new or known.',
      labelNames: ['result'],
    })
    gaugeOf(context.metrics, 'builder_peers', 'Builders that this one shares orders with.', () => peers.size)
    requestLog.onEntry = (id, isOwn) => {
      for (const peer of peers) {
        peer[isOwn ? 'toSend' : 'toOffer'].add(id)
        if (isOwn) this.#send(peer)
      }
    }
    setInterval(() => this.#tick(), OFFER_MS).unref()
  }

  /** Nothing is read until `ready` has resolved. */
  async serve(socket: Socket, ready: Promise<unknown>): Promise<void> {
    await ready
    const peer: Peer = { socket, toSend: new Set(), toOffer: new Set(this.#requestLog.ids), offered: new Set() }
    this.#peers.add(peer)
    socket.on('drain', () => this.#send(peer))
    try {
      for await (const message of messagesFrom(socket)) await this.#receive(peer, message)
    } catch (error) {
      if (codeOf(error) === 'PEER_PROTOCOL') this.#log.warn(`No orders are shared with a peer: ${messageOf(error)}.`)
    }
    this.#peers.delete(peer)
    socket.destroy()
  }

  async #receive(peer: Peer, { offer = [], want, request }: Message): Promise<void> {
    for (const id of offer) {
      peer.toOffer.delete(id)
      if (!this.#requestLog.has(id)) peer.offered.add(id)
    }
    for (const id of want ?? []) peer.toSend.add(id)
    if (want) this.#send(peer)
    if (!request) return
    this.#received.inc({ result: (await this.#requestLog.adopt(request)) ? 'new' : 'known' })
    peer.toOffer.delete(request.id)
  }

  #send({ socket, toSend }: Peer): void {
    for (const id of toSend) {
      if (socket.writableNeedDrain || socket.destroyed) return
      toSend.delete(id)
      const request = this.#requestLog.get(id)
      if (request) socket.write(frameOf({ request }))
    }
  }

  #tick(): void {
    const now = performance.now()
    for (const [id, time] of this.#asked) {
      if (now - time < PATIENCE_MS) break
      this.#asked.delete(id)
    }
    for (const peer of this.#peers) {
      if (peer.toSend.size + peer.toOffer.size > BACKLOG_IDS) peer.socket.destroy()
      if (peer.socket.writableNeedDrain) continue
      const offer: string[] = []
      const want: string[] = []
      for (const id of peer.toOffer) {
        if (offer.length >= IDS_A_MESSAGE) break
        peer.toOffer.delete(id)
        offer.push(id)
      }
      for (const id of peer.offered) {
        if (want.length >= IDS_A_MESSAGE) break
        if (this.#asked.has(id)) continue
        peer.offered.delete(id)
        if (this.#requestLog.has(id)) continue
        this.#asked.set(id, now)
        want.push(id)
      }
      if (offer.length + want.length > 0) peer.socket.write(frameOf({ offer, want }))
    }
  }
}
