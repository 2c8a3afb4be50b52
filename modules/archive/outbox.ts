import { randomBytes } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { type Clock, fieldOf } from 'redoubt/module'
import type { ArchiveRecord, RecordPage } from './records.js'

const LIMITS = { held: 100_000, page: 2000, waitMs: 1000, lingerMs: 200 } as const
/** If no archive has asked by then, there is none, and nothing is kept until one does. */
const FIRST_READ_MS = 60_000

/**
 * Records that wait for an archive. Adding one never waits, and so never slows the module that makes it.
 * `recordsContract` shows how to serve them.
 */
export class Outbox {
  readonly #run = randomBytes(8).toString('hex')
  readonly #clock: Pick<Clock, 'now'> | undefined
  readonly #records: ArchiveRecord[] = []
  #first = 0
  #isWanted = true
  readonly #unwanted = setTimeout(() => {
    this.#isWanted = false
    this.#drop(this.#records.length)
  }, FIRST_READ_MS).unref()

  /** @param clock Dates each record that has no `time_ms`. Without it, such a record is dated when the archive reads it. */
  constructor(clock?: Pick<Clock, 'now'>) {
    this.#clock = clock
  }

  /** When it is full the oldest go, which the archive sees as a gap. */
  add(record: ArchiveRecord): void {
    if (!this.#isWanted) {
      this.#first++
      return
    }
    this.#records.push(this.#clock ? { time_ms: Math.floor(this.#clock.now()), ...record } : record)
    if (this.#records.length > LIMITS.held) this.#drop(LIMITS.page)
  }

  /** Answers the service `records`. It waits a little, so that records go in pages and an idle source is seldom asked. */
  async read(cursor: unknown): Promise<RecordPage> {
    clearTimeout(this.#unwanted)
    this.#isWanted = true
    if (fieldOf(cursor, 'run') === this.#run) {
      const stored = Number(fieldOf(cursor, 'next')) - this.#first
      if (stored > 0) this.#drop(Math.min(stored, this.#records.length))
    }
    for (let waitedMs = 0; waitedMs < LIMITS.waitMs; waitedMs += LIMITS.lingerMs) {
      const enough = waitedMs === 0 ? LIMITS.page : 1
      if (this.#records.length >= enough) break
      await sleep(LIMITS.lingerMs)
    }
    return { run: this.#run, first: this.#first, records: this.#records.slice(0, LIMITS.page) }
  }

  #drop(count: number): void {
    this.#records.splice(0, count)
    this.#first += count
  }
}
