import { isZero } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { type Entry, FileCipher, HEADER_BYTES, LINK_BYTES, linkOf, PREFIX_BYTES } from './format.js'
import type { Volume } from './volume.js'

const READ_AHEAD_BYTES = 256 * 2 ** 10

/** Where a record lies. Its tag is remembered, so that no other record can be put in its place later. */
export type Place = {
  readonly file: RecordFile
  readonly offset: number
  readonly length: number
  readonly tag: string
}
/** A key's new place, or none for a delete. */
export type Placed = readonly [key: string, place: Place | undefined]
/** A point between two batches, with the link that the next record is bound to. */
export type Position = { readonly offset: number; readonly link: Buffer }
/** A batch as it lies in a file. `cut` is set if it is the mark of a cut in another file. */
export type StoredBatch = { readonly changes: Placed[]; readonly start: Position; readonly cut: Buffer | undefined }

export type FileOwner = { readonly volume: Volume; readonly storeKey: Uint8Array; readonly module: string }

/** One append-only file of sealed records. Callers make one call at a time. */
export class RecordFile {
  /** Just after the last whole batch. */
  end: Position
  largestBatchBytes = 0
  readonly #volume: Volume
  readonly #cipher: FileCipher
  readonly #module: string
  #name: string
  /** Part of a failed write may lie beyond `end`, and a later, shorter write would leave it there. */
  #hasTail = false

  private constructor(name: string, { volume, module }: FileOwner, cipher: FileCipher) {
    this.#name = name
    this.#volume = volume
    this.#cipher = cipher
    this.#module = module
    this.end = { offset: HEADER_BYTES, link: linkOf(cipher.header) }
  }

  /** A crash leaves the file with `first`, or no file. */
  static async create(name: string, owner: FileOwner, first: readonly Entry[] = []): Promise<RecordFile> {
    const file = new RecordFile(name, owner, new FileCipher(owner.storeKey, owner.module))
    const { bytes, end } = file.#seal(first)
    await owner.volume.create(name, Buffer.concat([file.#cipher.header, bytes]))
    file.end = end
    return file
  }

  /** Checks every record, and passes on each whole batch. It changes nothing: `dropTail` must follow before a write. */
  static async open(name: string, owner: FileOwner, onBatch: (batch: StoredBatch) => void): Promise<RecordFile> {
    const { volume, storeKey, module } = owner
    const cipher = FileCipher.fromHeader(await volume.read(name, 0, HEADER_BYTES), storeKey, module, volume.place(name))
    const file = new RecordFile(name, owner, cipher)
    file.end = await file.replay(onBatch)
    return file
  }

  /** Resolves once the records are on the disk. If it fails, none of them counts. */
  async append(entries: readonly Entry[]): Promise<Placed[]> {
    const { bytes, places, end, largestBatchBytes } = this.#seal(entries)
    if (this.#hasTail) await this.cutAt(this.end)
    try {
      await this.#volume.write(this.#name, this.end.offset, bytes)
    } catch (error) {
      await this.cutAt(this.end).catch(() => {})
      throw error
    }
    this.end = end
    this.largestBatchBytes = Math.max(this.largestBatchBytes, largestBatchBytes)
    return places
  }

  async read({ offset, length, tag }: Place): Promise<Uint8Array> {
    const bytes = await this.#volume.read(this.#name, offset - LINK_BYTES, LINK_BYTES + length)
    const isSame = bytes.toString('latin1', length) === tag
    const entry = isSame ? this.#cipher.open(bytes.subarray(0, LINK_BYTES), bytes.subarray(LINK_BYTES)) : undefined
    if (!entry?.value) throw this.altered(offset)
    return entry.value
  }

  async rename(name: string): Promise<void> {
    await this.#volume.rename(this.#name, name)
    this.#name = name
  }

  async cutAt(end: Position): Promise<void> {
    this.end = end
    this.#hasTail = true
    await this.#volume.truncate(this.#name, end.offset)
    this.#hasTail = false
  }

  /** Cuts off what follows the last whole batch, and says how many bytes that was. */
  async dropTail(): Promise<number> {
    const { bytes } = await this.#restFrom(this.end.offset)
    if (bytes > 0) await this.cutAt(this.end)
    return bytes
  }

  /** Passes on each whole batch, and gives the end of the last. */
  async replay(onBatch: (batch: StoredBatch) => void): Promise<Position> {
    let buffer: Buffer = Buffer.alloc(0)
    let bufferOffset = 0
    const peek = async (offset: number, length: number): Promise<Buffer> => {
      if (offset + length > bufferOffset + buffer.length) {
        buffer = await this.#volume.read(this.#name, offset, Math.max(length, READ_AHEAD_BYTES))
        bufferOffset = offset
      }
      return buffer.subarray(offset - bufferOffset, offset - bufferOffset + length)
    }
    let link = linkOf(this.#cipher.header)
    let start: Position = { offset: HEADER_BYTES, link }
    let changes: Placed[] = []
    for (let offset = HEADER_BYTES; ; ) {
      const prefix = await peek(offset, PREFIX_BYTES)
      if (prefix.length < PREFIX_BYTES) return start
      const length = this.#cipher.lengthOf(link, prefix)
      if (length === undefined) {
        // After a power cut, some file systems show an unfinished write as zeros.
        if ((await this.#restFrom(offset)).isAllZero) return start
        throw this.altered(offset)
      }
      const record = await peek(offset, length)
      if (record.length < length) return start
      const entry = this.#cipher.open(link, record)
      if (!entry) throw this.altered(offset)
      if (!entry.marksCut) changes.push(this.#placed(entry, record, offset))
      link = linkOf(record)
      offset += length
      if (!entry.commits) continue
      onBatch({ changes, start, cut: entry.marksCut ? Buffer.from(entry.key, 'hex') : undefined })
      this.largestBatchBytes = Math.max(this.largestBatchBytes, offset - start.offset)
      changes = []
      start = { offset, link }
    }
  }

  #seal(entries: readonly Entry[]): { bytes: Buffer; places: Placed[]; end: Position; largestBatchBytes: number } {
    const records: Buffer[] = []
    const places: Placed[] = []
    let { link, offset } = this.end
    let batchStart = offset
    let largestBatchBytes = 0
    for (const entry of entries) {
      const record = this.#cipher.seal(link, entry)
      records.push(record)
      if (!entry.marksCut) places.push(this.#placed(entry, record, offset))
      link = linkOf(record)
      offset += record.length
      largestBatchBytes = Math.max(largestBatchBytes, offset - batchStart)
      if (entry.commits) batchStart = offset
    }
    return { bytes: Buffer.concat(records), places, end: { offset, link }, largestBatchBytes }
  }

  #placed({ key, value }: Entry, record: Buffer, offset: number): Placed {
    const { length } = record
    return [key, value && { file: this, offset, length, tag: record.toString('latin1', length - LINK_BYTES) }]
  }

  async #restFrom(start: number): Promise<{ bytes: number; isAllZero: boolean }> {
    const rest = { bytes: 0, isAllZero: true }
    for (;;) {
      const piece = await this.#volume.read(this.#name, start + rest.bytes, READ_AHEAD_BYTES)
      if (piece.length === 0) return rest
      rest.bytes += piece.length
      rest.isAllZero &&= isZero(piece)
    }
  }

  altered(offset: number): CodedError {
    return new CodedError(
      'STORE_ALTERED',
      `The store of ${this.#module} was altered or damaged: the record at byte ${offset} fails its check. ` +
        'Restore the file from a backup.',
    )
  }
}
