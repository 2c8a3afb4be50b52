// Store files on a bare disk. The disk is the owner's, and a file system would have the kernel parse what they wrote.
// docs/store.md describes the layout.
import { type FileHandle, open } from 'node:fs/promises'
import * as z from 'zod'
import { isZero, sha256 } from '../../base/bytes.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import { padded, roundUp, struct } from '../../base/struct.js'
import { readAt, writeAt } from '../../runtime/store/durable-file.js'
import type { AsideFile, Volume } from '../../runtime/store/volume.js'

const MIB = 2 ** 20
const MAGIC = 'RDBTDISK'
const FORMAT = 1
const HEADER = struct('the table', { magic: 8, format: 'u32', length: 'u32', digest: 32 }, 'BE')
/** The table is kept twice, in the disk's first mebibyte. */
const COPY = { first: 0, second: MIB / 2, bytes: MIB / 2 } as const
const BLOCK = 4096
const MAX_CHUNKS = 16_384
export const MIN_DISK_BYTES = 16 * MIB
/** The names of files that were set aside start with this, and then with their set's number and a slash. */
const ASIDE = 'unreadable/'

const count = z.int().nonnegative()
const tableSchema = z.object({
  chunkBytes: z.int().min(MIB),
  files: z.array(z.tuple([z.string(), z.object({ size: count, chunks: z.array(count) })])),
})
type Table = z.output<typeof tableSchema>
type File = Table['files'][number][1]

/** From the disk's first mebibyte. */
export function kindOf(start: Buffer): 'ours' | 'blank' | 'foreign' {
  if ([COPY.first, COPY.second].some((at) => start.toString('latin1', at, at + MAGIC.length) === MAGIC)) return 'ours'
  return start.length === MIB && isZero(start) ? 'blank' : 'foreign'
}

export const readStart = (handle: FileHandle): Promise<Buffer> => readAt(handle, 0, MIB)

function readTable(copy: Buffer, path: string): Table | undefined {
  const { magic, format, length, digest } = HEADER.read(copy)
  const body = copy.subarray(HEADER.size, HEADER.size + length)
  if (magic.toString('latin1') !== MAGIC || !sha256(body).equals(digest)) return undefined
  if (format !== FORMAT)
    throw new CodedError('STORE_FORMAT', `${path} has format ${format}; this release reads ${FORMAT}. Use a newer one.`)
  try {
    return tableSchema.parse(JSON.parse(body.toString()))
  } catch {
    return undefined
  }
}

const setOf = (path: string): string => path.slice(0, path.lastIndexOf('/') + 1)

export class DiskVolume implements Volume {
  readonly unitBytes: number
  warning: string | undefined
  readonly #handle: FileHandle
  readonly #path: string
  readonly #chunkCount: number
  #files: ReadonlyMap<string, File>
  readonly #inTurn = serial()
  /** Once a table may or may not have reached the disk, nothing more is changed. */
  #failure: unknown

  private constructor(handle: FileHandle, path: string, bytes: number, { chunkBytes, files }: Table) {
    this.#handle = handle
    this.#path = path
    this.unitBytes = chunkBytes
    this.#chunkCount = Math.min(2 * MAX_CHUNKS, Math.floor((bytes - MIB) / chunkBytes))
    this.#files = new Map(files)
  }

  /** Takes a blank disk into use. One that holds anything else is left as it is. */
  static async open(path: string, bytes: number): Promise<DiskVolume> {
    const handle = await open(path, 'r+')
    try {
      const start = await readStart(handle)
      const kind = kindOf(start)
      if (kind === 'foreign' || bytes < MIN_DISK_BYTES) {
        throw new CodedError(
          'STORE_DISK',
          `${path} is not a blank disk of at least ${MIN_DISK_BYTES} bytes, and holds no store.`,
        )
      }
      const first =
        kind === 'blank'
          ? { chunkBytes: roundUp(bytes / MAX_CHUNKS, MIB), files: [] }
          : readTable(start.subarray(COPY.first), path)
      const table = first ?? readTable(start.subarray(COPY.second), path)
      if (!table)
        throw new CodedError(
          'STORE_ALTERED',
          `Both copies of the table on ${path} are damaged. Restore the disk from a backup.`,
        )
      const volume = new DiskVolume(handle, path, bytes, table)
      // The first copy is about to be overwritten, so the second must be whole.
      if (first) await writeAt(handle, COPY.second, volume.#encode(volume.#files))
      else volume.warning = `The first table on ${path} is damaged, so the second is used. It may lack the last change`
      await volume.#commit(volume.#files)
      return volume
    } catch (error) {
      await handle.close()
      throw error
    }
  }

  place(name: string): string {
    return `${name} on ${this.#path}`
  }

  async list(): Promise<string[]> {
    return [...this.#files.keys()].filter((name) => !name.startsWith(ASIDE))
  }

  create(name: string, bytes: Uint8Array): Promise<void> {
    return this.#change(async (files) => void files.set(name, await this.#put({ size: 0, chunks: [] }, 0, bytes)))
  }

  async read(name: string, offset: number, length: number): Promise<Buffer> {
    const { size, chunks } = this.#file(name)
    const spans = this.#spans(chunks, offset, Math.min(length, size - offset))
    return Buffer.concat(await Promise.all(spans.map((span) => readAt(this.#handle, span.position, span.length))))
  }

  write(name: string, offset: number, bytes: Uint8Array): Promise<void> {
    return this.#change(async (files) => void files.set(name, await this.#put(this.#file(name), offset, bytes)))
  }

  async truncate(name: string, size: number): Promise<void> {
    const file = this.#file(name)
    if (file.size <= size) return
    await this.#change(
      (files) => void files.set(name, { size, chunks: file.chunks.slice(0, Math.ceil(size / this.unitBytes)) }),
    )
  }

  rename(from: string, to: string): Promise<void> {
    return this.#change((files) => void files.set(to, this.#file(from)).delete(from))
  }

  async remove(name: string): Promise<void> {
    if (this.#files.has(name)) await this.#change((files) => void files.delete(name))
  }

  /** Nobody can delete from this disk, so files that nothing can open are not kept. */
  async setAside(isKeyLost: boolean): Promise<string | null> {
    const numbers = [...this.#files.keys()].map((name) => Number(name.split('/')[1]) || 0)
    const set = `${ASIDE}${Math.max(0, ...numbers) + 1}/`
    await this.#change(async (files) => {
      for (const name of await this.list()) {
        if (!isKeyLost) files.set(set + name, this.#file(name))
        files.delete(name)
      }
    })
    return isKeyLost ? null : this.place(set)
  }

  findAside(name: string, length: number): Promise<AsideFile[]> {
    const paths = [...this.#files.keys()].filter((path) => path.endsWith(`/${name}`)).reverse()
    return Promise.all(paths.map(async (path) => ({ set: setOf(path), start: await this.read(path, 0, length) })))
  }

  takeBack(set: string): Promise<void> {
    return this.#change((files) => {
      for (const [path, file] of this.#files) {
        if (setOf(path) === set) files.set(path.slice(set.length), file).delete(path)
      }
    })
  }

  close(): Promise<void> {
    return this.#inTurn(() => this.#handle.datasync().finally(() => this.#handle.close()))
  }

  #file(name: string): File {
    const file = this.#files.get(name)
    if (!file) throw new CodedError('ENOENT', `There is no ${this.place(name)}.`)
    return file
  }

  /** Where a range of a file lies on the disk. */
  #spans(
    chunks: readonly number[],
    offset: number,
    length: number,
  ): { position: number; start: number; length: number }[] {
    const spans = []
    for (let start = 0; start < length; start += spans.at(-1)?.length ?? 0) {
      const chunk = chunks[Math.floor((offset + start) / this.unitBytes)]
      if (chunk === undefined) throw new CodedError('STORE_ALTERED', `The table on ${this.#path} lacks part of a file.`)
      const within = (offset + start) % this.unitBytes
      spans.push({
        position: MIB + chunk * this.unitBytes + within,
        start,
        length: Math.min(length - start, this.unitBytes - within),
      })
    }
    return spans
  }

  /** Writes the bytes, which count only once a table says so. */
  async #put(file: File, offset: number, bytes: Uint8Array): Promise<File> {
    const size = Math.max(file.size, offset + bytes.length)
    const chunks = [...file.chunks]
    const isShort = (): boolean => chunks.length * this.unitBytes < size
    const used = new Set(isShort() ? [...this.#files.values()].flatMap((each) => each.chunks) : [])
    for (let chunk = 0; isShort(); chunk++) {
      if (chunk >= this.#chunkCount) throw new CodedError('STORE_FULL', `The disk ${this.#path} is full.`)
      if (!used.has(chunk)) chunks.push(chunk)
    }
    for (const { position, start, length } of this.#spans(chunks, offset, bytes.length)) {
      await writeAt(this.#handle, position, bytes.subarray(start, start + length))
    }
    return { size, chunks }
  }

  #change(edit: (files: Map<string, File>) => Promise<void> | void): Promise<void> {
    return this.#inTurn(async () => {
      if (this.#failure)
        throw new CodedError('STORE_DISK', `${this.#path} takes no more changes: ${messageOf(this.#failure)}.`)
      const files = new Map(this.#files)
      await edit(files)
      await this.#commit(files)
    })
  }

  #encode(files: ReadonlyMap<string, File>): Buffer {
    const body = Buffer.from(JSON.stringify({ chunkBytes: this.unitBytes, files: [...files] }))
    const table = Buffer.concat([
      HEADER.write({ magic: MAGIC, format: FORMAT, length: body.length, digest: sha256(body) }),
      body,
    ])
    if (table.length > COPY.bytes)
      throw new CodedError('STORE_FULL', `The table on ${this.#path} would pass the limit of ${COPY.bytes} bytes.`)
    return padded(table, BLOCK)
  }

  /** The first flush covers the data and the last commit's second copy, so one copy is whole whenever power fails. */
  async #commit(files: ReadonlyMap<string, File>): Promise<void> {
    const table = this.#encode(files)
    try {
      await this.#handle.datasync()
      await writeAt(this.#handle, COPY.first, table)
      await this.#handle.datasync()
      await writeAt(this.#handle, COPY.second, table)
    } catch (error) {
      this.#failure = error
      throw error
    }
    this.#files = files
  }
}
