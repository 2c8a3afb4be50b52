import { writeSync } from 'node:fs'
import type { Duplex } from 'node:stream'
import { encodeFrame, type Frame } from './frame.js'

/** Writes frames to a non-blocking socket, in order, and counts those that have to wait. */
export class FrameWriter {
  waitingFrames = 0
  readonly #socket: Duplex
  /** Negative on Windows, whose pipes have none. */
  readonly #descriptor: number

  constructor(socket: Duplex) {
    this.#socket = socket
    this.#descriptor = (socket as { _handle?: { fd?: number } })._handle?.fd ?? -1
  }

  write(frame: Frame): void {
    const socket = this.#socket
    if (!socket.writable) return
    const bytes = encodeFrame(frame)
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
    this.waitingFrames++
    socket.write(bytes.subarray(written), this.#onWritten)
  }

  readonly #onWritten = (): void => {
    this.waitingFrames--
  }
}
