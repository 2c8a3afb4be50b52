import { CodedError } from '../../base/coded-error.js'
import { type Entry, FileCipher, HEADER_BYTES, LINK_BYTES, linkOf, PREFIX_BYTES } from './format.js'
import type { Volume } from './volume.js'

const READ_AHEAD_BYTES = 256 * 2 ** 10

/** Where a record lies. Its tag is remembered, so that no other record can be put in its place later. */
export type Place = { readonly offset: number; readonly length: number; readonly tag: string }
/** A key's new place, or none for a delete. */
export type Placed = readonly [key: string, place: Place | undefined]

function placed({ key, value }: Entry, record: Buffer, offset: number): Placed {
  return [key, value && { offset, length: record.length, tag: record.toString('latin1', record.length - LINK_BYTES) }]
}

export type FileOwner = { readonly volume: Volume; readonly storeKey: Uint8Array; readonly module: string }

/** One append-only file of sealed records. Callers make one call at a time. */
export class RecordFile {
  size: number = HEADER_BYTES
  readonly #volume: Volume
  readonly #cipher: FileCipher
  readonly #module: string
  #name: string
  #link: Buffer
  /** Part of a failed write may lie beyond `size`, and a later, shorter write would leave it there. */
  #hasTail = false

  private constructor(name: string, { volume, module }: FileOwner, cipher: FileCipher) {
    this.#name = name
    this.#volume = volume
    this.#cipher = cipher
    this.#module = module
    this.#link = linkOf(cipher.header)
  }

  static async create(name: string, owner: FileOwner): Promise<RecordFile> {
    const cipher = new FileCipher(owner.storeKey, owner.module)
    await owner.volume.create(name, cipher.header)
    return new RecordFile(name, owner, cipher)
  }

  /** Checks every record, and passes each whole batch to `apply`. A batch that a crash cut short is dropped. */
  static async open(name: string, owner: FileOwner, apply: (batch: readonly Placed[]) => void): Promise<RecordFile> {
    const { volume, storeKey, module } = owner
    const cipher = FileCipher.fromHeader(await volume.read(name, 0, HEADER_BYTES), storeKey, module, volume.place(name))
    const file = new RecordFile(name, owner, cipher)
    await file.#replay(apply)
    await file.#cutTail()
    return file
  }

  /** Resolves once the records are on the disk. If it fails, none of them counts. */
  async append(entries: readonly Entry[]): Promise<Placed[]> {
    const records: Buffer[] = []
    const places: Placed[] = []
    let link = this.#link
    let end = this.size
    for (const entry of entries) {
      const record = this.#cipher.seal(link, entry)
      records.push(record)
      places.push(placed(entry, record, end))
      link = linkOf(record)
      end += record.length
    }
    if (this.#hasTail) await this.#cutTail()
    try {
      await this.#volume.write(this.#name, this.size, Buffer.concat(records))
    } catch (error) {
      this.#hasTail = true
      await this.#cutTail().catch(() => {})
      throw error
    }
    this.#link = link
    this.size = end
    return places
  }

  async read({ offset, length, tag }: Place): Promise<Uint8Array> {
    const bytes = await this.#volume.read(this.#name, offset - LINK_BYTES, LINK_BYTES + length)
    const isSame = bytes.toString('latin1', length) === tag
    const entry = isSame ? this.#cipher.open(bytes.subarray(0, LINK_BYTES), bytes.subarray(LINK_BYTES)) : undefined
    if (!entry?.value) throw this.#altered(offset)
    return entry.value
  }

  async rename(name: string): Promise<void> {
    await this.#volume.rename(this.#name, name)
    this.#name = name
  }

  async #cutTail(): Promise<void> {
    await this.#volume.truncate(this.#name, this.size)
    this.#hasTail = false
  }

  async #isZeroFrom(start: number): Promise<boolean> {
    for (let offset = start; ; offset += READ_AHEAD_BYTES) {
      const bytes = await this.#volume.read(this.#name, offset, READ_AHEAD_BYTES)
      if (bytes.length === 0) return true
      if (bytes.some((byte) => byte !== 0)) return false
    }
  }

  async #replay(apply: (batch: readonly Placed[]) => void): Promise<void> {
    let buffer: Buffer = Buffer.alloc(0)
    let bufferOffset = 0
    const peek = async (offset: number, length: number): Promise<Buffer> => {
      if (offset + length > bufferOffset + buffer.length) {
        buffer = await this.#volume.read(this.#name, offset, Math.max(length, READ_AHEAD_BYTES))
        bufferOffset = offset
      }
      return buffer.subarray(offset - bufferOffset, offset - bufferOffset + length)
    }
    let link = this.#link
    let batch: Placed[] = []
    for (let offset = HEADER_BYTES; ; ) {
      const prefix = await peek(offset, PREFIX_BYTES)
      if (prefix.length < PREFIX_BYTES) return
      const length = this.#cipher.lengthOf(link, prefix)
      if (length === undefined) {
        // After a power cut, some file systems show an unfinished write as zeros.
        if (await this.#isZeroFrom(offset)) return
        throw this.#altered(offset)
      }
      const record = await peek(offset, length)
      if (record.length < length) return
      const entry = this.#cipher.open(link, record)
      if (!entry) throw this.#altered(offset)
      batch.push(placed(entry, record, offset))
      link = linkOf(record)
      offset += length
      if (!entry.commits) continue
      apply(batch)
      batch = []
      this.#link = link
      this.size = offset
    }
  }

  #altered(offset: number): CodedError {
    return new CodedError(
      'STORE_ALTERED',
      `The store of ${this.#module} was altered or damaged: the record at byte ${offset} fails its check. ` +
        'Restore the file from a backup.',
    )
  }
}
