import { CodedError } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import { type Change, type Entry, recordBytes } from './format.js'
import { DELETE_BYTES, type Room, type Tenant } from './room.js'
import { STEP, type StoreFiles } from './store-files.js'
import { isNoRoom } from './volume.js'

export const STORE_LIMITS = { keyBytes: 256, valueBytes: 4 * 2 ** 20, batchChanges: 1024, keys: 500_000 } as const

/** The file is rewritten once its dead records outweigh the live ones by this much. */
const COMPACTION_SLACK_BYTES = 4 * 2 ** 20
/** On a full disk, this share of the live bytes is enough. Rewriting for less would keep every store waiting for little. */
const RECLAIM = { share: 1 / 32, bytesWhenDeletesWait: 64 * 2 ** 10 } as const

/** Why writes are refused, for health. Anyone can read that, so no text holds anything that a module chose. */
export const STORE_PROBLEMS = {
  STORE_FULL:
    'Its store refuses writes, as it has reached store.quota or the limit of keys. Delete entries, or raise the quota.',
  STORE_DISK_FULL: 'Its store refuses writes, as the disk is full. Delete entries, or make room on the disk.',
  STORE_FAILING: "Writes to its store fail. The host's log says why.",
} as const
export type StoreProblem = keyof typeof STORE_PROBLEMS

export type StoreOptions = {
  readonly module: string
  readonly quotaBytes: number
  readonly room: Room
  /** How messages name the store's file. */
  readonly place: string
  /** Gets failures that the operator must know of. */
  report(error: unknown): void
  /** Hears when `problems` may have changed. */
  onProblems(): void
}

type Batch = {
  readonly changes: readonly Change[]
  readonly bytes: number
  resolve(): void
  reject(error: unknown): void
}
type Admitted = Batch & { readonly frees: boolean }

/** Batches that go to the disk together. */
type Group = { readonly batches: Batch[]; changes: number; bytes: number }

/** One module's keys and values. Operations take effect in the order in which they were asked for. */
export class ModuleStore {
  readonly problems = new Set<StoreProblem>()
  readonly #options: StoreOptions
  readonly #files: StoreFiles
  readonly #tenant: Tenant
  readonly #queue = serial()
  /** The last thing queued, while it is a group that further writes can still join. */
  #group: Group | undefined
  /** After a failure, the dead bytes that it takes for another try. */
  #compactAbove = 0
  /** The live bytes when a write last passed a limit. */
  #fullAtBytes = 0

  constructor(files: StoreFiles, options: StoreOptions) {
    this.#files = files
    this.#options = options
    this.#tenant = {
      roomToRewrite: (batchBytes) => files.roomToRewrite(batchBytes),
      reclaim: (deletesWait) => this.#reclaim(deletesWait),
      onDiskFull: (isFull) => this.#setProblem('STORE_DISK_FULL', isFull),
    }
    options.room.tenants.push(this.#tenant)
  }

  get isDraining(): boolean {
    return this.#files.isDraining
  }

  get bytes(): number {
    return this.#files.index.bytes
  }

  /** As of the last write that has finished. */
  has(key: string): boolean {
    return this.#files.index.get(key) !== undefined
  }

  get(key: string): Promise<Uint8Array | undefined> {
    return this.#read(async () => {
      const place = this.#files.index.get(key)
      return place?.file.read(place)
    })
  }

  /** The next page of entries. An empty page is the end. */
  list(prefix: string, after: string | undefined): Promise<[string, Uint8Array][]> {
    return this.#read(async () => {
      const { index } = this.#files
      const page: [string, Uint8Array][] = []
      let bytes = 0
      for (const key of index.keysFrom(after !== undefined && after >= prefix ? `${after}\0` : prefix)) {
        const place = index.get(key)
        if (!place || !key.startsWith(prefix) || page.length >= STEP.changes || bytes >= STEP.bytes) break
        page.push([key, await place.file.read(place)])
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
        void this.#queue(async () => {
          if (this.#group === fresh) this.#group = undefined
          await this.#commit(fresh.batches)
          await this.#compactIfDue()
        })
        group = fresh
        this.#group = fresh
      }
      const bytes = changes.reduce((sum, change) => sum + recordBytes(change), 0)
      group.batches.push({ changes, bytes, resolve, reject })
      group.changes += changes.length
      group.bytes += bytes
    })
  }

  /** Resolves once all that was asked for is done, upkeep included. */
  settle(): Promise<void> {
    return this.#queue(() => {})
  }

  #read<Result>(step: () => Promise<Result>): Promise<Result> {
    this.#group = undefined
    return this.#queue(() => this.#options.room.use(step))
  }

  async #commit(batches: readonly Batch[]): Promise<void> {
    const { room, place } = this.#options
    const admitted = this.#admit(batches)
    if (admitted.length === 0) return
    const entries = admitted.flatMap(({ changes }) =>
      changes.map((change, at): Entry => ({ ...change, commits: at === changes.length - 1 })),
    )
    const write = {
      bytes: admitted.reduce((most, { bytes }) => Math.max(most, bytes), 0),
      frees: admitted.every(({ frees }) => frees),
      run: () => this.#files.append(entries),
    }
    try {
      if (await (admitted.length === 1 ? room.write(write, this.#tenant) : room.tryWrite(write))) {
        this.#setProblem('STORE_FAILING', false)
        if (this.bytes < this.#fullAtBytes) this.#setProblem('STORE_FULL', false)
        for (const { resolve } of admitted) resolve()
      } else if (admitted.length === 1) {
        admitted[0]?.reject(
          new CodedError('STORE_FULL', `The disk has no more room for ${place}. Delete entries first.`),
        )
      } else {
        // Some may fit, and deletes must not be refused with the rest.
        for (const batch of admitted) await this.#commit([batch])
      }
    } catch (error) {
      if (!this.problems.has('STORE_FAILING')) this.#options.report(error)
      this.#setProblem('STORE_FAILING', true)
      for (const { reject } of admitted) reject(error)
    }
  }

  /** Refuses each batch that would pass a limit after those before it. One that frees room is always let through. */
  #admit(batches: readonly Batch[]): Admitted[] {
    const { module, quotaBytes } = this.#options
    const { index } = this.#files
    const sizes = new Map<string, number>()
    let { bytes, size: keys } = index
    return batches.flatMap((batch) => {
      const next = new Map(batch.changes.map((change) => [change.key, change.value ? recordBytes(change) : 0]))
      const added = { bytes: 0, keys: 0 }
      for (const [key, size] of next) {
        const former = sizes.get(key) ?? index.get(key)?.length ?? 0
        added.bytes += size - former
        added.keys += Math.sign(size) - Math.sign(former)
      }
      const excess =
        (added.bytes > 0 && bytes + added.bytes > quotaBytes && `its quota of ${quotaBytes} bytes (store.quota)`) ||
        (added.keys > 0 && keys + added.keys > STORE_LIMITS.keys && `the limit of ${STORE_LIMITS.keys} keys`)
      if (excess) {
        this.#fullAtBytes = bytes
        // A batch that no store of this quota could take says nothing about this one.
        if (added.bytes <= quotaBytes) this.#setProblem('STORE_FULL', true)
        batch.reject(new CodedError('STORE_FULL', `The store of ${module} would pass ${excess}. Delete entries first.`))
        return []
      }
      for (const [key, size] of next) sizes.set(key, size)
      bytes += added.bytes
      keys += added.keys
      const frees = batch.bytes <= DELETE_BYTES && (added.bytes < 0 || batch.changes.every(({ value }) => !value))
      return { ...batch, frees }
    })
  }

  async #compactIfDue(): Promise<void> {
    const { room, report } = this.#options
    const { deadBytes, isDraining } = this.#files
    const isDue = isDraining || deadBytes > this.bytes + COMPACTION_SLACK_BYTES
    if (deadBytes <= this.#compactAbove || !(isDue || (room.isFull && this.#isWorthReclaiming(false)))) return
    try {
      const isCopied = !room.isFull && (await room.use(() => this.#files.copy()))
      if (!isCopied) await room.recover()
    } catch (error) {
      report(error)
    }
    this.#compactAbove = this.#files.deadBytes < deadBytes ? 0 : deadBytes + COMPACTION_SLACK_BYTES
  }

  #isWorthReclaiming(deletesWait: boolean): boolean {
    const enough = Math.min(this.bytes * RECLAIM.share, deletesWait ? RECLAIM.bytesWhenDeletesWait : Infinity)
    return this.#files.isDraining || this.#files.deadBytes > enough
  }

  /** The room calls this while no store is in use. */
  async #reclaim(deletesWait: boolean): Promise<void> {
    if (!this.#isWorthReclaiming(deletesWait)) return
    try {
      await this.#options.room.giveUpReserve()
      // What was deleted while there were two files lies in the successor, so that may need a rewrite in its turn.
      if (this.#files.isDraining) await this.#files.drain()
      if (this.#isWorthReclaiming(deletesWait) && !(await this.#files.copy())) await this.#files.drain()
    } catch (error) {
      if (!isNoRoom(error)) this.#options.report(error)
    }
  }

  #setProblem(problem: StoreProblem, isThere: boolean): void {
    if (this.problems.has(problem) === isThere) return
    if (isThere) this.problems.add(problem)
    else this.problems.delete(problem)
    this.#options.onProblems()
  }
}
