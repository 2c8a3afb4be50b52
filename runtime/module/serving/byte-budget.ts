// The memory that a server's open requests and unread replies share.
import { FairQueue } from '../../../base/fair-queue.js'
import { Holdings, type Share } from '../../../base/holdings.js'

/** A body up to this part of the budget is small, and never waits behind large ones. */
const SMALL_PART = 1 / 256
/**
 * What a route is working on cannot be taken back. So routes get no more bodies of one size while they have this part
 * of the budget, and the rest of it stays for newcomers.
 */
const LANE_PART = 1 / 4
/** A source with no body at work may fill a lane this far, so that another's slow requests do not hold it up. */
const NEWCOMER_PART = 3 / 8

/** One request's body, or one reply. */
export type Holder = {
  readonly source: string
  /** Must let go of the bytes at once. */
  takeBack(): void
}

type Lane = { readonly working: Holdings<Holder>; readonly waiting: FairQueue<Work> }
type Work = { readonly holder: Holder; readonly bytes: number; readonly lane: Lane; start(): void; hasStarted: boolean }

/** Bytes up to a limit. More always fit: they are taken back from the source that holds the most. */
export class ByteBudget {
  readonly #limit: number
  /** What can be taken back: bodies that are arriving or waiting, and replies. */
  readonly #holdings = new Holdings<Holder>()
  readonly #work = new Map<Holder, Work>()
  readonly #small: Lane = { working: new Holdings(), waiting: new FairQueue() }
  readonly #large: Lane = { working: new Holdings(), waiting: new FairQueue() }

  constructor(limit: number) {
    this.#limit = limit
  }

  add(holder: Holder, bytes: number): void {
    this.#holdings.add(holder.source, holder, bytes)
    while (this.#holdings.total + this.#small.working.total + this.#large.working.total > this.#limit) {
      const share = this.#holdings.largestShare(holder.source)
      const loser = share && oldestLarge(share)
      if (!loser) return
      this.release(loser)
      loser.takeBack()
    }
  }

  /** Calls `start` once a route may have this whole body. Sources take turns. Until then it can be taken back. */
  awaitTurn(holder: Holder, bytes: number, start: () => void): void {
    const lane = bytes <= this.#limit * SMALL_PART ? this.#small : this.#large
    const work = { holder, bytes, lane, start, hasStarted: false }
    this.#work.set(holder, work)
    if (this.#hasRoom(lane) || this.#fitsAsNewcomer(work)) this.#start(work)
    else lane.waiting.add(holder.source, work)
  }

  release(holder: Holder): void {
    this.#holdings.delete(holder.source, holder)
    const work = this.#work.get(holder)
    if (!work) return
    this.#work.delete(holder)
    if (work.hasStarted) work.lane.working.delete(holder.source, holder)
    else work.lane.waiting.remove(holder.source, work)
    this.#startWaiting(work.lane)
  }

  #startWaiting(lane: Lane): void {
    while (lane.waiting.size > 0 && this.#hasRoom(lane)) this.#start(lane.waiting.next() as Work)
  }

  #hasRoom(lane: Lane): boolean {
    return lane.working.total < this.#limit * LANE_PART
  }

  #fitsAsNewcomer({ holder, bytes, lane: { working } }: Work): boolean {
    return !working.shareOf(holder.source) && working.total + bytes <= this.#limit * NEWCOMER_PART
  }

  #start(work: Work): void {
    this.#holdings.delete(work.holder.source, work.holder)
    work.lane.working.add(work.holder.source, work.holder, work.bytes)
    work.hasStarted = true
    work.start()
  }
}

/**
 * The oldest holder of at least half the average. Behind a proxy everyone is one source, and there the very largest
 * could be an honest newcomer among many small ones that never finish, and the very oldest a small, slow one.
 */
function oldestLarge({ holders, total }: Share<Holder>): Holder | undefined {
  for (const [holder, bytes] of holders) if (bytes >= total / holders.size / 2) return holder
  return undefined
}
