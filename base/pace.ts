export type Rate = {
  /** How many may happen at once after a quiet time. */
  readonly burst: number
  /** After those, one in each such span. */
  readonly everyMs: number
}

/** Spaces out something that a module can cause at will. */
export class Pace {
  readonly #rate: Rate
  /** When the whole burst is there again. */
  #restedAt = 0

  constructor(rate: Rate) {
    this.#rate = rate
  }

  /** The milliseconds until the next turn. */
  get #waitMs(): number {
    const { burst, everyMs } = this.#rate
    return Math.max(0, this.#restedAt - performance.now() - (burst - 1) * everyMs)
  }

  /** Takes the next turn only if it has come. */
  take(): boolean {
    return this.#waitMs === 0 && this.reserve() === 0
  }

  /** Takes the next turn, and gives the milliseconds until it comes. */
  reserve(): number {
    const waitMs = this.#waitMs
    this.#restedAt = Math.max(this.#restedAt, performance.now()) + this.#rate.everyMs
    return waitMs
  }
}
