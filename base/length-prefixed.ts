// Frames on a byte stream: a big-endian 32-bit length, and then that many bytes.

export const PREFIX_BYTES = 4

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
  #unread: Buffer = Buffer.alloc(0)
  #at = 0
  /** A body that spans chunks is gathered in one allocation, so a dripped frame costs no more than a whole one. */
  #body: Buffer | undefined
  #filled = 0

  constructor(maxBytes: number, tooLarge: (length: number) => Error) {
    this.#maxBytes = maxBytes
    this.#tooLarge = tooLarge
  }

  /** The bytes that must still be pushed to end the prefix or body under way, once `next` has given undefined. */
  get missing(): number {
    return this.#body ? this.#body.length - this.#filled : PREFIX_BYTES - (this.#unread.length - this.#at)
  }

  push(chunk: Buffer): void {
    this.#unread = this.#at < this.#unread.length ? Buffer.concat([this.#unread.subarray(this.#at), chunk]) : chunk
    this.#at = 0
  }

  /** The next body, or undefined until more bytes come. It may share memory with a chunk. */
  next(): Buffer | undefined {
    const unread = this.#unread
    if (!this.#body) {
      if (unread.length - this.#at < PREFIX_BYTES) return undefined
      const length = unread.readUInt32BE(this.#at)
      if (length > this.#maxBytes) throw this.#tooLarge(length)
      this.#at += PREFIX_BYTES
      if (unread.length - this.#at >= length) {
        this.#at += length
        return unread.subarray(this.#at - length, this.#at)
      }
      this.#body = Buffer.allocUnsafe(length)
      this.#filled = 0
    }
    const body = this.#body
    const copied = unread.copy(body, this.#filled, this.#at)
    this.#at += copied
    this.#filled += copied
    if (this.#filled < body.length) return undefined
    this.#body = undefined
    return body
  }
}
