// Commit-Boost's bid stream: a WebSocket for one auction, whose frames are a type, a fork's number and a bid in SSZ.
import type { Socket } from 'node:net'
import { atDeadline, BUILDER_FORKS } from 'redoubt/ethereum'
import { WebSocket } from 'ws'
import { LIMITS } from '../limits.js'
import { NO_STATUS, type Relay } from '../relays/relay.js'
import { type BidQuery, msLeft, pollBids } from './bid-polling.js'

const BID_FRAME = 1
const FORKS_BY_NUMBER = new Map([...BUILDER_FORKS.values()].map(({ number, name }) => [number, name]))

/** Reads bids until the deadline or the stream's end. If the stream fails before any, it asks over HTTP. */
export async function streamBids(relay: Relay, query: BidQuery): Promise<void> {
  const began = performance.now()
  const { firstFrame, isBroken } = await listen(relay, query)
  if (firstFrame !== undefined) return relay.count('header', 200, firstFrame - began)
  if (isBroken) relay.count('header', NO_STATUS.transport)
  else relay.count('header', 204, performance.now() - began)
  if (isBroken && msLeft(query) > 0) await pollBids(relay, query)
}

function listen(relay: Relay, query: BidQuery): Promise<{ firstFrame: number | undefined; isBroken: boolean }> {
  return new Promise((resolve) => {
    let stream: WebSocket | undefined
    let firstFrame: number | undefined
    let frames = 0
    let isOver = false
    const end = (isBroken: boolean): void => {
      if (isOver) return
      isOver = true
      clearTimeout(timer)
      stream?.terminate()
      if (!isBroken && firstFrame === undefined) query.take(relay, 0, { reason: 'no-bid' })
      resolve({ firstFrame, isBroken })
    }
    // A handshake that hangs must leave time for the other way.
    let timer = atDeadline(performance.now() + msLeft(query) / 2, () => end(true))
    const start = (socket: Socket): void => {
      if (isOver) return void socket.destroy()
      stream = open(relay, query, socket)
      stream.on('open', () => {
        clearTimeout(timer)
        timer = atDeadline(query.deadline, () => end(false))
      })
      stream.on('message', (frame: Buffer, isBinary) => {
        if (isOver || ++frames > LIMITS.framesOfRelay) return end(false)
        if (!isBinary || frame[0] !== BID_FRAME) return
        firstFrame ??= performance.now()
        const version = FORKS_BY_NUMBER.get(frame[1] ?? 0) ?? `number ${frame[1]}`
        query.take(relay, frames, { body: frame.subarray(2), encoding: 'ssz', version })
      })
      for (const control of ['ping', 'pong']) stream.on(control, () => ++frames > LIMITS.framesOfRelay && end(false))
      stream.on('error', () => end(true)).on('close', (code) => end(code !== 1000 && code !== 1005))
    }
    relay.link.upstream
      .connect(query.deadline)
      .then(start)
      .catch(() => end(true))
  })
}

function open(relay: Relay, query: BidQuery, socket: Socket): WebSocket {
  const timing = { 'date-milliseconds': relay.now(), 'x-timeout-ms': Math.max(1, msLeft(query)) }
  const headers = { ...relay.link.upstream.headers, ...query.headers, ...timing, ...relay.headers }
  // The socket is already open, and encrypted if it is to be, so the URL gives only the path.
  return new WebSocket(`ws://relay/eth/v1/builder/header_stream${query.subject}${relay.query}`, {
    createConnection: () => socket,
    headers: headers as unknown as Record<string, string>,
    maxPayload: LIMITS.bidBytes,
    perMessageDeflate: false,
    // One frame a turn of the event loop, so that a flood leaves room for the other relays.
    allowSynchronousEvents: false,
  })
}
