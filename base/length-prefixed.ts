// Frames on a byte stream: a big-endian 32-bit length, and then that many bytes.
import type { Readable } from 'node:stream'

export const PREFIX_BYTES = 4
const EAGER_BYTES = 16 * 2 ** 10

const view = (bytes: Buffer, start: number, end: number): Buffer => bytes.subarray(start, end)

/** One frame around `body`. */
export function lengthPrefixed(body: Uint8Array): Buffer {
  const frame = Buffer.allocUnsafe(PREFIX_BYTES + body.length)
  frame.writeUInt32BE(body.length)
  frame.set(body, PREFIX_BYTES)
  return frame
}

/**
 * Cuts a byte stream into the bodies of its frames. After it has thrown, the stream is of no further use.
 *
 * @example
 * const reader = new LengthPrefixedReader(2 ** 20, (length) => new Error(`A frame of ${length} bytes is too large.`))
 * socket.on('data', (chunk) => {
 *   reader.push(chunk)
 *   for (let body = reader.next(); body; body = reader.next()) handle(body)
 * })
 */
export class LengthPrefixedReader {
  readonly #maxBytes: number
  readonly #tooLarge: (length: number) => Error
  readonly #eagerBytes: number
  #unread: Buffer = Buffer.alloc(0)
  #at = 0
  /** A body that spans chunks is gathered here, so a dripped frame holds no more memory than a whole one. */
  #body: Buffer | undefined
  #length = 0
  #filled = 0

  /**
   * An announced length takes up to `eagerBytes` of memory at once, and beyond that only twice what has come. So a stranger
   * cannot hold much with four bytes. Raising it saves copying where the senders are few.
   */
  constructor(maxBytes: number, tooLarge: (length: number) => Error, eagerBytes: number = EAGER_BYTES) {
    this.#eagerBytes = eagerBytes
    this.#maxBytes = maxBytes
    this.#tooLarge = tooLarge
  }

  /** The bytes that must still be pushed to end the prefix or body under way, once `next` has given undefined. */
  get missing(): number {
    return this.#body ? this.#length - this.#filled : PREFIX_BYTES - (this.#unread.length - this.#at)
  }

  push(chunk: Buffer): void {
    this.#unread = this.#at < this.#unread.length ? Buffer.concat([this.#unread.subarray(this.#at), chunk]) : chunk
    this.#at = 0
  }

  /** The next body, or undefined until more bytes come. It may share memory with a chunk. */
  next(): Buffer | undefined {
    return this.nextWith(view)
  }

  /** As `next`, but `decode` gets the body where it lies, which saves a view for each frame. */
  nextWith<Value>(decode: (bytes: Buffer, start: number, end: number) => Value): Value | undefined {
    const unread = this.#unread
    if (!this.#body) {
      if (unread.length - this.#at < PREFIX_BYTES) return undefined
      const length = unread.readUInt32BE(this.#at)
      if (length > this.#maxBytes) throw this.#tooLarge(length)
      this.#at += PREFIX_BYTES
      if (unread.length - this.#at >= length) {
        this.#at += length
        return decode(unread, this.#at - length, this.#at)
      }
      this.#body = Buffer.allocUnsafe(Math.min(length, this.#eagerBytes))
      this.#length = length
      this.#filled = 0
    }
    const arrived = this.#filled + unread.length - this.#at
    if (this.#body.length < Math.min(arrived, this.#length)) {
      const larger = Buffer.allocUnsafe(Math.min(2 * arrived, this.#length))
      this.#body.copy(larger, 0, 0, this.#filled)
      this.#body = larger
    }
    const body = this.#body
    const copied = unread.copy(body, this.#filled, this.#at)
    this.#at += copied
    this.#filled += copied
    if (this.#filled < this.#length) return undefined
    this.#body = undefined
    return decode(body, 0, body.length)
  }
}

/** Reads one frame, and leaves the stream paused with all that follows it unread. Undefined if the stream ends first. */
export function readOneBody(stream: Readable, reader: LengthPrefixedReader): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    const stop = (): void => void stream.off('readable', pull).off('end', ended).off('close', ended)
    const ended = (): void => finish(undefined)
    function finish(body: Buffer | undefined): void {
      stop()
      resolve(body)
    }
    function pull(): void {
      try {
        for (;;) {
          // Asking for no more than has arrived keeps the stream's buffer limit as it is.
          const chunk: Buffer | null = stream.read(Math.min(reader.missing, stream.readableLength || 1))
          if (!chunk) return
          reader.push(chunk)
          const body = reader.next()
          if (body) return void finish(body)
        }
      } catch (error) {
        stop()
        reject(error)
      }
    }
    if (stream.destroyed || stream.readableEnded) return ended()
    stream.on('readable', pull).on('end', ended).on('close', ended)
    pull()
  })
}
