// Records that wait for an archive. Adding one never waits, and so never slows the module that makes it.
import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import type { ArchiveRecord, Cursor, RecordPage } from './records.js'

const LIMITS = { held: 100_000, page: 2000, waitMs: 1000, lingerMs: 200 } as const
/** If no archive has asked by then, there is none, and nothing is kept until one does. */
const FIRST_READ_MS = 60_000

export class Outbox {
  readonly #run = randomBytes(8).toString('hex')
  #records: ArchiveRecord[] = []
  #first = 0
  #isWanted = true
  readonly #unwanted = setTimeout(() => {
    this.#isWanted = false
    this.#drop(this.#records.length)
  }, FIRST_READ_MS).unref()

  /** When it is full the oldest go, which the archive sees as a gap. */
  add(record: ArchiveRecord): void {
    if (!this.#isWanted) this.#first++
    else if (this.#records.push({ time_ms: Date.now(), ...record }) > LIMITS.held) this.#drop(LIMITS.page)
  }

  /** The service `records`. */
  async read(request: unknown): Promise<RecordPage> {
    const { run, next } = Object(request) as Cursor
    clearTimeout(this.#unwanted)
    this.#isWanted = true
    if (run === this.#run) this.#drop(Math.min(Math.max(0, next - this.#first), this.#records.length) || 0)
    for (let ms = 0; ms < LIMITS.waitMs && this.#records.length < (ms === 0 ? LIMITS.page : 1); ms += LIMITS.lingerMs)
      await sleep(LIMITS.lingerMs)
    return { run: this.#run, first: this.#first, records: this.#records.slice(0, LIMITS.page) }
  }

  #drop(count: number): void {
    this.#records.splice(0, count)
    this.#first += count
  }
}
