// The chain's past, in a file, so that a devnet can run for days in the same memory.
import { closeSync, openSync, readSync, writeSync } from 'node:fs'
import { deserialize, serialize } from 'node:v8'

/** A number this long is exact, and far smaller to hold than its hash. */
const INDEX_DIGITS = 13

/** Plain values by hash. A later one takes the place of an earlier. */
export class History {
  readonly #descriptor: number
  readonly #offsets = new Map<number, number>()
  #size = 0
  #isClosed = false

  constructor(file: string) {
    this.#descriptor = openSync(file, 'wx+', 0o600)
  }

  get<Value>(hash: string): Value | undefined {
    return this.#find(hash).value as Value | undefined
  }

  put(hash: string, value: unknown): void {
    const { index } = this.#find(hash)
    const record = Buffer.concat([Buffer.alloc(4), serialize([hash, value])])
    record.writeUInt32BE(record.length - 4)
    this.#offsets.set(index, this.#size)
    this.#size += writeSync(this.#descriptor, record, 0, record.length, this.#size)
  }

  close(): void {
    this.#isClosed = true
    closeSync(this.#descriptor)
  }

  #find(hash: string): { index: number; value?: unknown } {
    // Its descriptor's number may by now be another file's.
    if (this.#isClosed) throw new Error('the devnet has closed')
    for (let index = Number.parseInt(hash.slice(-INDEX_DIGITS), 16); ; index++) {
      const offset = this.#offsets.get(index)
      if (offset === undefined) return { index }
      const [found, value] = deserialize(this.#read(offset + 4, this.#read(offset, 4).readUInt32BE()))
      if (found === hash) return { index, value }
    }
  }

  #read(offset: number, length: number): Buffer {
    const bytes = Buffer.alloc(length)
    readSync(this.#descriptor, bytes, 0, length, offset)
    return bytes
  }
}
