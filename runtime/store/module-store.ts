import { CodedError } from '../../base/coded-error.js'
import { type Change, type Entry, recordBytes } from './format.js'
import { KeyIndex } from './key-index.js'
import { type FileOwner, RecordFile } from './record-file.js'

export const STORE_LIMITS = { keyBytes: 256, valueBytes: 4 * 2 ** 20, batchChanges: 1024, keys: 500_000 } as const

/** How much is sealed, or listed, in one go. This bounds how long one module's store can keep the host busy. */
const STEP = { changes: 256, bytes: 2 ** 20 } as const
/** The file is rewritten once its dead records outweigh the live ones by this much. */
const COMPACTION_SLACK_BYTES = 4 * 2 ** 20

export const fileOf = (module: string): string => `${module}.store`
const draftOf = (module: string): string => `${fileOf(module)}.compacting`

export type StoreOptions = FileOwner & {
  readonly quotaBytes: number
  /** Gets failures that belong to no caller. */
  report(error: unknown): void
}

type Batch = { readonly changes: readonly Change[]; resolve(): void; reject(error: unknown): void }

/** Batches that go to the disk together. */
type Group = { readonly batches: Batch[]; changes: number; bytes: number }

/** One module's keys and values. Operations take effect in the order in which they were asked for. */
export class ModuleStore {
  readonly #options: StoreOptions
  #file: RecordFile
  #index: KeyIndex
  #queue: Promise<unknown> = Promise.resolve()
  /** The last thing queued, while it is a group that further writes can still join. */
  #group: Group | undefined
  #compactAbove = 0

  private constructor(options: StoreOptions, file: RecordFile, index: KeyIndex) {
    this.#options = options
    this.#file = file
    this.#index = index
  }

  static async open(options: StoreOptions): Promise<ModuleStore> {
    const { volume, module } = options
    const index = new KeyIndex()
    const file = (await volume.list()).includes(fileOf(module))
      ? await RecordFile.open(fileOf(module), options, (batch) => index.apply(batch))
      : await RecordFile.create(fileOf(module), options)
    await volume.remove(draftOf(module))
    return new ModuleStore(options, file, index)
  }

  get bytes(): number {
    return this.#index.bytes
  }

  /** As of the last write that has finished. */
  has(key: string): boolean {
    return this.#index.get(key) !== undefined
  }

  get(key: string): Promise<Uint8Array | undefined> {
    return this.#inTurn(async () => {
      const place = this.#index.get(key)
      return place && this.#file.read(place)
    })
  }

  /** The next page of entries. An empty page is the end. */
  list(prefix: string, after: string | undefined): Promise<[string, Uint8Array][]> {
    return this.#inTurn(async () => {
      const page: [string, Uint8Array][] = []
      let bytes = 0
      for (const key of this.#index.keys(prefix, after, STEP.changes)) {
        const place = this.#index.get(key)
        if (!place || bytes >= STEP.bytes) break
        page.push([key, await this.#file.read(place)])
        bytes += place.length
      }
      return page
    })
  }

  /** Resolves once all of `changes` are on the disk. Writes that wait together share one flush. */
  write(changes: readonly Change[]): Promise<void> {
    return new Promise((resolve, reject) => {
      let group = this.#group
      if (!group || group.changes >= STEP.changes || group.bytes >= STEP.bytes) {
        const fresh: Group = { batches: [], changes: 0, bytes: 0 }
        void this.#inTurn(() => this.#commit(fresh))
        group = this.#group = fresh
      }
      group.batches.push({ changes, resolve, reject })
      group.changes += changes.length
      group.bytes += changes.reduce((sum, change) => sum + recordBytes(change), 0)
    })
  }

  /** Resolves once all that was asked for is done, upkeep included. */
  async settle(): Promise<void> {
    await this.#queue
  }

  #inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    this.#group = undefined
    const result = this.#queue.then(step)
    this.#queue = result.catch(() => {}).then(() => this.#compactIfDue())
    return result
  }

  async #commit(group: Group): Promise<void> {
    if (this.#group === group) this.#group = undefined
    const admitted = this.#admit(group.batches)
    const entries = admitted.flatMap(({ changes }) =>
      changes.map((change, at): Entry => ({ ...change, commits: at === changes.length - 1 })),
    )
    try {
      this.#index.apply(await this.#file.append(entries))
      for (const { resolve } of admitted) resolve()
    } catch (error) {
      for (const { reject } of admitted) reject(error)
    }
  }

  /** Refuses each batch that would pass a limit after those before it. One that frees room is always let through. */
  #admit(batches: readonly Batch[]): Batch[] {
    const { module, quotaBytes } = this.#options
    const sizes = new Map<string, number>()
    let { bytes, size: keys } = this.#index
    return batches.filter(({ changes, reject }) => {
      const next = new Map(changes.map((change) => [change.key, change.value ? recordBytes(change) : 0]))
      const added = { bytes: 0, keys: 0 }
      for (const [key, size] of next) {
        const former = sizes.get(key) ?? this.#index.get(key)?.length ?? 0
        added.bytes += size - former
        added.keys += Math.sign(size) - Math.sign(former)
      }
      const excess =
        (added.bytes > 0 && bytes + added.bytes > quotaBytes && `its quota of ${quotaBytes} bytes (store.quota)`) ||
        (added.keys > 0 && keys + added.keys > STORE_LIMITS.keys && `the limit of ${STORE_LIMITS.keys} keys`)
      if (excess) {
        reject(new CodedError('STORE_FULL', `The store of ${module} would pass ${excess}. Delete entries first.`))
        return false
      }
      for (const [key, size] of next) sizes.set(key, size)
      bytes += added.bytes
      keys += added.keys
      return true
    })
  }

  async #compactIfDue(): Promise<void> {
    if (this.#file.size <= Math.max(this.#compactAbove, 2 * this.#index.bytes + COMPACTION_SLACK_BYTES)) return
    try {
      await this.#compact()
      this.#compactAbove = 0
    } catch (error) {
      this.#compactAbove = this.#file.size + COMPACTION_SLACK_BYTES
      this.#options.report(error)
    }
  }

  /** Copies the live records to a new file, which takes the old one's name only when it is whole. */
  async #compact(): Promise<void> {
    const { volume, module } = this.#options
    const file = await RecordFile.create(draftOf(module), this.#options)
    const index = new KeyIndex()
    try {
      const entries: Entry[] = []
      let bytes = 0
      for (const [key, place] of this.#index.entries()) {
        entries.push({ key, value: await this.#file.read(place), commits: true })
        bytes += place.length
        if (entries.length < STEP.changes && bytes < STEP.bytes) continue
        index.apply(await file.append(entries.splice(0)))
        bytes = 0
      }
      index.apply(await file.append(entries))
      await file.rename(fileOf(module))
    } catch (error) {
      await volume.remove(draftOf(module))
      throw error
    }
    this.#file = file
    this.#index = index
  }
}
