import { CodedError } from '../../base/coded-error.js'
import { cutMark, DRAIN_STEP, drain, planDrain } from './drain.js'
import { type Entry, HEADER_BYTES } from './format.js'
import { KeyIndex } from './key-index.js'
import { type FileOwner, type Placed, RecordFile } from './record-file.js'
import { isNoRoom } from './volume.js'

/** How much is sealed, or listed, in one go. This bounds how long one module's store can keep the host busy. */
export const STEP = { changes: 256, bytes: 2 ** 20 } as const

export const fileOf = (module: string): string => `${module}.store`
const draftOf = (module: string): string => `${fileOf(module)}.compacting`
const successorOf = (module: string): string => `${fileOf(module)}.successor`

/** One module's file, and while that is being drained its successor too. Callers make one call at a time. */
export class StoreFiles {
  readonly index: KeyIndex
  readonly #owner: FileOwner
  #file: RecordFile
  #successor: RecordFile | undefined

  private constructor(owner: FileOwner, index: KeyIndex, file: RecordFile, successor?: RecordFile) {
    this.#owner = owner
    this.index = index
    this.#file = file
    this.#successor = successor
  }

  static async create(owner: FileOwner): Promise<StoreFiles> {
    return new StoreFiles(owner, new KeyIndex(), await RecordFile.create(fileOf(owner.module), owner))
  }

  /** Undefined if the module has no file among `names`. `warn` hears of anything that is dropped. */
  static async open(owner: FileOwner, names: string[], warn: (text: string) => void): Promise<StoreFiles | undefined> {
    const { volume, module } = owner
    const carried: Placed[][] = []
    let cut: Buffer | undefined
    const successor = names.includes(successorOf(module))
      ? await RecordFile.open(successorOf(module), owner, (batch) => {
          carried.push(batch.changes)
          cut = batch.cut ?? cut
        })
      : undefined
    const mismatch = (): never => {
      const both = `${volume.place(fileOf(module))} and ${volume.place(successorOf(module))}`
      throw new CodedError('STORE_ALTERED', `${both} do not make up one store. Restore them from the same backup.`)
    }
    if (!names.includes(fileOf(module))) return successor && mismatch()
    const index = new KeyIndex()
    let reachesCut = false
    const file = await RecordFile.open(fileOf(module), owner, ({ changes, start }) => {
      index.apply(changes)
      if (cut?.equals(start.link)) reachesCut = true
    })
    if (successor && !reachesCut && !cut?.equals(file.end.link)) mismatch()
    for (const changes of carried) index.apply(changes)
    for (const each of successor ? [file, successor] : [file]) {
      const dropped = await each.dropTail()
      if (dropped === 0) continue
      warn(
        `The store ends in an unfinished write: ${dropped} bytes from byte ${each.end.offset} on were dropped. After a crash, that write was never acknowledged. If there was no crash, the file was cut short and all later writes are lost: restore it from a backup`,
      )
    }
    await volume.remove(draftOf(module))
    return new StoreFiles(owner, index, file, successor)
  }

  /** The size of the records that no longer count. */
  get deadBytes(): number {
    return this.#file.end.offset + (this.#successor?.end.offset ?? 0) - HEADER_BYTES - this.index.bytes
  }

  get isDraining(): boolean {
    return this.#successor !== undefined
  }

  /** The free room with which `drain` can do, once a batch of this size is stored: one step, and the marks of all. */
  roomToRewrite(batchBytes: number): number {
    const { largestBatchBytes } = this.#successor ?? this.#file
    const step = Math.max(DRAIN_STEP.bytes, batchBytes, largestBatchBytes, this.#file.largestBatchBytes)
    return step + this.#file.end.offset / 256
  }

  async append(entries: readonly Entry[]): Promise<void> {
    this.index.apply(await (this.#successor ?? this.#file).append(entries))
  }

  /** Copies the live records to a new file, which takes the old one's name when it is whole. False if that cannot be. */
  async copy(): Promise<boolean> {
    // The successor is tied to the old file, and would not open beside a new one.
    if (this.#successor) return false
    const { volume, module } = this.#owner
    const copied: Placed[][] = []
    try {
      // One that could not be made whole may still lie there, with no records in it.
      await volume.remove(successorOf(module))
      const draft = await RecordFile.create(draftOf(module), this.#owner)
      const entries: Entry[] = []
      let bytes = 0
      for (const [key, place] of this.index.entries()) {
        entries.push({ key, value: await place.file.read(place), commits: true })
        bytes += place.length
        if (entries.length < STEP.changes && bytes < STEP.bytes) continue
        copied.push(await draft.append(entries.splice(0)))
        bytes = 0
      }
      copied.push(await draft.append(entries))
      await draft.rename(fileOf(module))
      this.#file = draft
    } catch (error) {
      await volume.remove(draftOf(module))
      if (isNoRoom(error)) return false
      throw error
    }
    for (const changes of copied) this.index.apply(changes)
    return true
  }

  /** As `copy`, with little room. If it fails half way, the store works on with two files. */
  async drain(): Promise<void> {
    const { module } = this.#owner
    const file = this.#file
    const { parts, deadTail } = await planDrain(file, this.index)
    // This takes no room at all, so it also frees a volume that was filled without a reserve.
    if (deadTail && !this.#successor) await file.cutAt(deadTail)
    const left = parts.filter(({ start }) => start.offset < file.end.offset)
    this.#successor ??= await RecordFile.create(successorOf(module), this.#owner, [cutMark(file.end)])
    await drain(file, this.#successor, this.index, left)
    await this.#successor.rename(fileOf(module))
    this.#file = this.#successor
    this.#successor = undefined
  }
}
