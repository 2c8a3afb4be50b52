// A delete is an append, and a rewrite needs room too. So a file of filler holds room back for both, and a write that would
// need that room is refused.
import { randomBytes } from 'node:crypto'
import { serial } from '../../base/serial.js'
import { roundUp } from '../../base/struct.js'
import { isNoRoom, type Volume } from './volume.js'

export const RESERVE_FILE = 'reserve'
/** The part of the reserve that is for deletes. The largest batch of them fits. */
export const DELETE_BYTES = 512 * 2 ** 10
/** The reserve grows by at least this much, so that it seldom has to. */
const GROWTH_BYTES = 128 * 2 ** 10
const RECHECK_MS = 5000

/** A store, as the room sees it. */
export type Tenant = {
  roomToRewrite(batchBytes: number): number
  /** Rewrites the store if that frees enough to be worth it. When deletes wait, less is enough. */
  reclaim(deletesWait: boolean): Promise<void>
  onDiskFull(isFull: boolean): void
}

/** `bytes` is the size of its largest batch. One that `frees` room may use the reserve. */
export type Write = { readonly bytes: number; readonly frees: boolean; run(): Promise<unknown> }

/** The free room of one volume, which all its stores share. */
export class Room {
  readonly tenants: Tenant[] = []
  readonly #volume: Volume
  readonly #inTurn = serial()
  #users = 0
  #onUnused: (() => void) | undefined
  /** While work that needs the volume to itself runs or waits, the end of the last. */
  #lastAlone: Promise<unknown> | undefined
  #reserved = 0
  /** The size of the largest write that was refused, while there is no room for it. */
  #refused: number | undefined
  #timer: NodeJS.Timeout | undefined

  constructor(volume: Volume) {
    this.#volume = volume
  }

  get isFull(): boolean {
    return this.#refused !== undefined
  }

  /** Takes over an earlier boot's reserve. */
  async adoptReserve(): Promise<void> {
    const wanted = this.#wanted(0)
    this.#reserved = (await this.#volume.read(RESERVE_FILE, 0, wanted)).length
    await this.#volume.truncate(RESERVE_FILE, wanted)
  }

  /** Every use of a store's files goes through here. They run side by side, but none while the reserve is given up. */
  async use<Result>(work: () => Promise<Result>): Promise<Result> {
    while (this.#lastAlone) await this.#lastAlone
    this.#users++
    try {
      return await work()
    } finally {
      if (--this.#users === 0) this.#onUnused?.()
    }
  }

  /** False if the write is not done, because room must be made first. */
  tryWrite(write: Write): Promise<boolean> {
    return this.use(async () => this.#reserved >= this.#reserveFor(write) && this.#run(write))
  }

  /** Makes room as far as it can. False if the write is not done even so. */
  async write(write: Write, tenant?: Tenant): Promise<boolean> {
    if (await this.tryWrite(write)) return true
    const beside = async (reserve: number): Promise<boolean> => (await this.#reserve(reserve)) && this.#run(write)
    return this.#alone(async () => {
      if (await beside(this.#reserveFor(write))) return true
      await this.#reclaim(write.frees)
      const isDone = (await beside(this.#reserveFor(write))) || (write.frees && (await beside(0)))
      // The write's outcome stands, whatever becomes of the reserve.
      await this.#restoreReserve().catch(() => {})
      if (!isDone) this.#noteFull(write.bytes, tenant ? [tenant] : [])
      return isDone
    })
  }

  /** Frees what can be freed, fills the reserve, and sees whether the refused writes would fit. */
  recover(): Promise<void> {
    return this.#alone(async () => {
      await this.#reclaim(false)
      await this.#recheck()
    })
  }

  /** False if it does not fit. */
  fillReserve(): Promise<boolean> {
    return this.#alone(() => this.#reserve(this.#wanted(0)))
  }

  close(): Promise<void> {
    return this.#alone(async () => clearInterval(this.#timer))
  }

  /** For a store that is about to be rewritten. */
  async giveUpReserve(): Promise<void> {
    await this.#reserve(0)
  }

  #alone<Result>(work: () => Promise<Result>): Promise<Result> {
    const result = this.#inTurn(async () => {
      if (this.#users > 0)
        await new Promise<void>((resolve) => {
          this.#onUnused = resolve
        })
      return work()
    })
    const end: Promise<unknown> = Promise.allSettled([result]).then(() => {
      if (this.#lastAlone === end) this.#lastAlone = undefined
    })
    this.#lastAlone = end
    return result
  }

  async #run({ bytes, frees, run }: Write): Promise<boolean> {
    const isDone = await fits(run())
    if (isDone && !frees && bytes >= (this.#refused ?? Infinity)) this.#noteRoom()
    return isDone
  }

  async #reclaim(deletesWait: boolean): Promise<void> {
    for (const tenant of this.tenants) await tenant.reclaim(deletesWait)
  }

  async #recheck(): Promise<void> {
    const bytes = this.#refused ?? 0
    const hasRoom = await this.#reserve(this.#wanted(bytes) + bytes)
    await this.#restoreReserve()
    if (hasRoom) this.#noteRoom()
    else if (!this.isFull) this.#noteFull(bytes, this.tenants)
  }

  #noteRoom(): void {
    this.#refused = undefined
    clearInterval(this.#timer)
    for (const tenant of this.tenants) tenant.onDiskFull(false)
  }

  #noteFull(bytes: number, tenants: readonly Tenant[]): void {
    // The machine's owner may make room at any time. A volume's other failures show at the next write.
    const recheck = (): unknown => this.#alone(() => this.#recheck()).catch(() => {})
    if (!this.isFull) this.#timer = setInterval(recheck, RECHECK_MS).unref()
    this.#refused = Math.max(this.#refused ?? 0, bytes)
    for (const tenant of tenants) tenant.onDiskFull(true)
  }

  async #restoreReserve(): Promise<void> {
    if (!(await this.#reserve(this.#wanted(0)))) await this.#reserve(this.#toRewrite(0))
  }

  #reserveFor({ bytes, frees }: Write): number {
    return frees ? this.#toRewrite(0) : this.#wanted(bytes)
  }

  /** One unit more, as the old file and the new each end in part of one. */
  #toRewrite(batchBytes: number): number {
    const { unitBytes } = this.#volume
    const most = this.tenants.reduce((bytes, tenant) => Math.max(bytes, tenant.roomToRewrite(batchBytes)), 0)
    return roundUp(most, Math.max(unitBytes, GROWTH_BYTES)) + unitBytes
  }

  #wanted(batchBytes: number): number {
    return this.#toRewrite(batchBytes) + Math.max(DELETE_BYTES, this.#volume.unitBytes)
  }

  /** Gives the reserve this size. False, with the reserve as it was, if there is no room for that. */
  async #reserve(bytes: number): Promise<boolean> {
    const volume = this.#volume
    const former = this.#reserved
    if (bytes > former) {
      if (former === 0 && !(await fits(volume.create(RESERVE_FILE, new Uint8Array())))) return false
      // Zeros would take no room on a file system that compresses.
      if (await fits(volume.write(RESERVE_FILE, former, randomBytes(bytes - former)))) this.#reserved = bytes
      else await volume.truncate(RESERVE_FILE, former)
    } else if (bytes < former) {
      this.#reserved = bytes
      await volume.truncate(RESERVE_FILE, bytes)
    }
    return this.#reserved === bytes
  }
}

function fits(writing: Promise<unknown>): Promise<boolean> {
  return writing.then(
    () => true,
    (error: unknown) => (isNoRoom(error) ? false : Promise.reject(error)),
  )
}
