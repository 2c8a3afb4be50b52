import type { SlotAttributes } from 'redoubt/ethereum'
import { type Hex, serial } from 'redoubt/module'
import { type JobParts, SlotJob } from './slot-job.js'

/** Each event for another slot or parent ends the job before it. Jobs share the engine, so they run one after another. */
export class SlotJobs {
  readonly #parts: JobParts
  readonly #inTurn = serial()
  /** The latest slot's. */
  readonly #byParent = new Map<Hex, SlotJob>()
  #job: SlotJob | undefined

  constructor(parts: JobParts) {
    this.#parts = parts
  }

  /** Says that the orders or the promises have changed. */
  wake(): void {
    this.#job?.wake()
  }

  announce(event: SlotAttributes): void {
    const isSameSlot = this.#job?.event.slot === event.slot
    if (isSameSlot && this.#job?.event.parentHash === event.parentHash) return
    this.#job?.stop()
    if (!isSameSlot) this.#byParent.clear()
    const job = new SlotJob(this.#parts, event, this.#byParent.get(event.parentHash))
    this.#byParent.set(event.parentHash, job)
    this.#job = job
    void this.#inTurn(() => (this.#job === job ? job.run() : undefined))
  }
}
