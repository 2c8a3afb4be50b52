import { writeSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import { encodeFrame, type Frame } from './frame.js'

const GATHER_BYTES = 16 * 2 ** 10

/**
 * Writes frames to a non-blocking socket, in order, and counts those that have to wait. Small frames of one tick
 * share a write, which saves the reader a wake-up for each.
 */
export class FrameWriter {
  waitingFrames = 0
  readonly #socket: Duplex
  /** Negative on Windows, whose pipes have none, and under TLS, where a write to it would go out in clear. */
  readonly #descriptor: number
  readonly #gathered: Uint8Array[] = []
  #gatheredBytes = 0

  constructor(socket: Duplex) {
    this.#socket = socket
    this.#descriptor = 'encrypted' in socket ? -1 : ((socket as { _handle?: { fd?: number } })._handle?.fd ?? -1)
  }

  write(frame: Frame): void {
    const bytes = encodeFrame(frame)
    if (this.#gatheredBytes + bytes.length > GATHER_BYTES) this.#flush()
    if (bytes.length > GATHER_BYTES) return void this.#send(bytes, 1)
    if (this.#gathered.push(bytes) === 1) process.nextTick(this.#flush)
    this.#gatheredBytes += bytes.length
  }

  readonly #flush = (): void => {
    const frames = this.#gathered.splice(0)
    this.#gatheredBytes = 0
    if (frames[0]) this.#send(frames.length === 1 ? frames[0] : Buffer.concat(frames), frames.length)
  }

  #send(bytes: Uint8Array, frames: number): void {
    const socket = this.#socket
    if (!socket.writable) return
    let written = 0
    // With nothing waiting, the stream's bookkeeping would cost more than the write itself.
    if (socket.writableLength === 0 && this.#descriptor >= 0) {
      try {
        written = writeSync(this.#descriptor, bytes, 0, bytes.length)
      } catch {
        // Full or broken. The stream deals with both.
      }
      if (written === bytes.length) return
    }
    this.waitingFrames += frames
    socket.write(bytes.subarray(written), () => {
      this.waitingFrames -= frames
    })
  }
}
