import { type FileHandle, open } from 'node:fs/promises'
import { CodedError } from '../../attestation/coded-error.js'
import { writeWhole } from './durable-file.js'
import { type Entry, FileCipher, HEADER_BYTES, LINK_BYTES, linkOf, PREFIX_BYTES } from './format.js'

const READ_AHEAD_BYTES = 256 * 2 ** 10

/** Where a record lies. Its tag is remembered, so that no other record can be put in its place later. */
export type Place = { readonly offset: number; readonly length: number; readonly tag: string }
/** A key's new place, or none for a delete. */
export type Placed = readonly [key: string, place: Place | undefined]

function placed({ key, value }: Entry, record: Buffer, offset: number): Placed {
  return [key, value && { offset, length: record.length, tag: record.toString('latin1', record.length - LINK_BYTES) }]
}

/** One append-only file of sealed records. Callers make one call at a time. */
export class RecordFile {
  size: number = HEADER_BYTES
  readonly #handle: FileHandle
  readonly #cipher: FileCipher
  readonly #module: string
  #link: Buffer

  private constructor(handle: FileHandle, cipher: FileCipher, module: string) {
    this.#handle = handle
    this.#cipher = cipher
    this.#module = module
    this.#link = linkOf(cipher.header)
  }

  static async create(path: string, storeKey: Uint8Array, module: string): Promise<RecordFile> {
    const cipher = new FileCipher(storeKey, module)
    await writeWhole(path, cipher.header)
    return new RecordFile(await open(path, 'r+'), cipher, module)
  }

  /** Checks every record, and passes each whole batch to `apply`. A batch that a crash cut short is dropped. */
  static async open(
    path: string,
    storeKey: Uint8Array,
    module: string,
    apply: (batch: readonly Placed[]) => void,
  ): Promise<RecordFile> {
    const handle = await open(path, 'r+')
    try {
      const cipher = FileCipher.fromHeader(await readAt(handle, 0, HEADER_BYTES), storeKey, module, path)
      const file = new RecordFile(handle, cipher, module)
      await file.#replay(apply)
      await handle.truncate(file.size)
      return file
    } catch (error) {
      await handle.close()
      throw error
    }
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
    const bytes = Buffer.concat(records)
    try {
      for (let done = 0; done < bytes.length; ) {
        done += (await this.#handle.write(bytes, done, bytes.length - done, this.size + done)).bytesWritten
      }
      await this.#handle.datasync()
    } catch (error) {
      // A later, shorter write would leave part of this one behind it, so if this fails too the file takes no more.
      await this.#handle.truncate(this.size).catch(() => this.#handle.close())
      throw error
    }
    this.#link = link
    this.size = end
    return places
  }

  async read({ offset, length, tag }: Place): Promise<Uint8Array> {
    const bytes = await readAt(this.#handle, offset - LINK_BYTES, LINK_BYTES + length)
    const isSame = bytes.toString('latin1', length) === tag
    const entry = isSame ? this.#cipher.open(bytes.subarray(0, LINK_BYTES), bytes.subarray(LINK_BYTES)) : undefined
    if (!entry?.value) throw this.#altered(offset)
    return entry.value
  }

  close(): Promise<void> {
    return this.#handle.close()
  }

  async #replay(apply: (batch: readonly Placed[]) => void): Promise<void> {
    let buffer: Buffer = Buffer.alloc(0)
    let bufferOffset = 0
    const peek = async (offset: number, length: number): Promise<Buffer> => {
      if (offset + length > bufferOffset + buffer.length) {
        buffer = await readAt(this.#handle, offset, Math.max(length, READ_AHEAD_BYTES))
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
        if (await isZeroFrom(this.#handle, offset)) return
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

/** Shorter than `length` only at the end of the file. */
async function readAt(handle: FileHandle, offset: number, length: number): Promise<Buffer> {
  const bytes = Buffer.allocUnsafe(length)
  let filled = 0
  while (filled < length) {
    const { bytesRead } = await handle.read(bytes, filled, length - filled, offset + filled)
    if (bytesRead === 0) break
    filled += bytesRead
  }
  return bytes.subarray(0, filled)
}

async function isZeroFrom(handle: FileHandle, start: number): Promise<boolean> {
  for (let offset = start; ; offset += READ_AHEAD_BYTES) {
    const bytes = await readAt(handle, offset, READ_AHEAD_BYTES)
    if (bytes.length === 0) return true
    if (bytes.some((byte) => byte !== 0)) return false
  }
}
