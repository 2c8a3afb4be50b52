import type { Duplex } from 'node:stream'
import { type Frame, FrameReader } from './frame.js'
import { FrameWriter } from './frame-writer.js'
import { BUS_LIMITS } from './limits.js'

/** Where the router sends one context's frames. */
export type Link = {
  send(frame: Frame): void
  /** Its reader has fallen so far behind that nothing large may be added. */
  readonly congested: boolean
}

/** How long one link may keep the host busy before the others get their turn. */
const TURN_MS = 2
/** A turn this long was one costly frame. Its sender then waits as long again. */
const COSTLY_TURN_MS = 10

/** The host's end of a module's bus socket. It takes turns with other links, and stops reading a peer that does not read. */
export class MeteredLink implements Link {
  readonly #socket: Duplex
  readonly #reader = new FrameReader()
  readonly #receive: (frame: Frame) => void
  readonly #fail: (error: unknown) => void
  readonly #writer: FrameWriter
  #spentMs = 0

  constructor(socket: Duplex, receive: (frame: Frame) => void, fail: (error: unknown) => void) {
    this.#socket = socket
    this.#writer = new FrameWriter(socket)
    this.#receive = receive
    this.#fail = fail
    // A broken socket means that the process is gone, and its exit says why.
    socket.on('error', () => {})
    socket.on('data', (chunk: Buffer) => {
      this.#reader.push(chunk)
      this.#readFrames()
    })
  }

  get congested(): boolean {
    return (
      this.#socket.writableLength > BUS_LIMITS.backlogBytes || this.#writer.waitingFrames > BUS_LIMITS.backlogFrames
    )
  }

  send(frame: Frame): void {
    this.#writer.write(frame)
  }

  /** True once every buffered frame is handled; false if it stopped early and will go on by itself. */
  #readFrames(): boolean {
    const started = performance.now() - this.#spentMs
    try {
      while (!this.#socket.destroyed) {
        if (this.congested) return this.#rest(COSTLY_TURN_MS)
        if (this.#spentMs > TURN_MS) return this.#rest(this.#spentMs)
        const frame = this.#reader.next()
        if (!frame) return true
        this.#receive(frame)
        this.#spentMs = performance.now() - started
      }
    } catch (error) {
      this.#socket.destroy()
      this.#fail(error)
    }
    return false
  }

  #rest(ms: number): false {
    this.#socket.pause()
    this.#spentMs = 0
    const resume = (): void => {
      if (this.#readFrames()) this.#socket.resume()
    }
    if (ms < COSTLY_TURN_MS) setImmediate(resume)
    else setTimeout(resume, ms)
    return false
  }
}
