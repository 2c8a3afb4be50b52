import { existsSync } from 'node:fs'
import { rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { CodedError } from '../../attestation/coded-error.js'
import { syncFolder } from './durable-file.js'
import { type Change, type Entry, recordBytes } from './format.js'
import { KeyIndex } from './key-index.js'
import { RecordFile } from './record-file.js'

export const STORE_LIMITS = { keyBytes: 256, valueBytes: 4 * 2 ** 20, batchChanges: 1024, keys: 500_000 } as const

/** How much is sealed, or listed, in one go. This bounds how long one module's store can keep the host busy. */
const STEP = { changes: 256, bytes: 2 ** 20 } as const
/** The file is rewritten once its dead records outweigh the live ones by this much. */
const COMPACTION_SLACK_BYTES = 4 * 2 ** 20

export type StoreOptions = {
  readonly path: string
  readonly storeKey: Uint8Array
  readonly module: string
  readonly quotaBytes: number
  /** Gets failures that belong to no caller. */
  report(error: unknown): void
}

/** Writes that go to the disk together. */
type Group = { readonly entries: Entry[]; bytes: number; readonly done: Promise<void> }

/** One module's keys and values. Operations take effect in the order in which they were asked for. */
export class ModuleStore {
  readonly #options: StoreOptions
  #file: RecordFile
  #index: KeyIndex
  #queue: Promise<unknown> = Promise.resolve()
  /** The last thing queued, while it is a group that further writes can still join. */
  #group: Group | undefined
  /** An upper bound on what the queued writes add. */
  readonly #reserved = { bytes: 0, keys: 0 }
  #compactAbove = 0

  private constructor(options: StoreOptions, file: RecordFile, index: KeyIndex) {
    this.#options = options
    this.#file = file
    this.#index = index
  }

  static async open(options: StoreOptions): Promise<ModuleStore> {
    const { path, storeKey, module } = options
    const index = new KeyIndex()
    const file = existsSync(path)
      ? await RecordFile.open(path, storeKey, module, (batch) => index.apply(batch))
      : await RecordFile.create(path, storeKey, module)
    await rm(`${path}.compacting`, { force: true })
    return new ModuleStore(options, file, index)
  }

  get bytes(): number {
    return this.#index.bytes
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
  async write(changes: readonly Change[]): Promise<void> {
    if (changes.length === 0) return
    // Writes still under way make the estimate too high, so a batch that seems not to fit waits for the exact answer.
    while (this.#excess(changes) && this.#reserved.bytes > 0) await this.#inTurn(async () => {})
    const excess = this.#excess(changes)
    if (excess) throw new CodedError('STORE_FULL', `The store of ${this.#options.module} would pass ${excess}.`)

    const open = this.#group
    const group = open && open.entries.length < STEP.changes && open.bytes < STEP.bytes ? open : this.#startGroup()
    for (const [at, change] of changes.entries()) {
      group.entries.push({ ...change, commits: at === changes.length - 1 })
      group.bytes += recordBytes(change)
      this.#reserved.bytes += recordBytes(change)
      this.#reserved.keys++
    }
    return group.done
  }

  close(): Promise<void> {
    return this.#inTurn(() => this.#file.close())
  }

  #inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    this.#group = undefined
    const result = this.#queue.then(step)
    this.#queue = result.catch(() => {}).then(() => this.#compactIfDue())
    return result
  }

  #startGroup(): Group {
    const done = this.#inTurn(async () => {
      if (this.#group === group) this.#group = undefined
      try {
        this.#index.apply(await this.#file.append(group.entries))
      } finally {
        this.#reserved.bytes -= group.bytes
        this.#reserved.keys -= group.entries.length
      }
    })
    const group: Group = { entries: [], bytes: 0, done }
    this.#group = group
    return group
  }

  /** The limit that `changes` would pass. A batch that frees room is always let through. */
  #excess(changes: readonly Change[]): string | undefined {
    let bytes = 0
    let keys = 0
    for (const change of new Map(changes.map((each) => [each.key, each])).values()) {
      const former = this.#index.get(change.key)
      bytes += (change.value ? recordBytes(change) : 0) - (former?.length ?? 0)
      keys += (change.value ? 1 : 0) - (former ? 1 : 0)
    }
    const { quotaBytes } = this.#options
    if (bytes > 0 && this.#index.bytes + this.#reserved.bytes + bytes > quotaBytes) {
      return `its quota of ${quotaBytes} bytes. Delete entries, or raise store.quota`
    }
    const isTooMany = keys > 0 && this.#index.size + this.#reserved.keys + keys > STORE_LIMITS.keys
    return isTooMany ? `the limit of ${STORE_LIMITS.keys} keys` : undefined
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
    const { path, storeKey, module } = this.#options
    const draft = `${path}.compacting`
    const file = await RecordFile.create(draft, storeKey, module)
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
      await rename(draft, path)
    } catch (error) {
      await file.close()
      await rm(draft, { force: true })
      throw error
    }
    const former = this.#file
    this.#file = file
    this.#index = index
    await syncFolder(dirname(path))
    await former.close()
  }
}
