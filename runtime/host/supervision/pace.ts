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

  /** Takes the next turn, and gives the milliseconds until it comes. */
  reserve(): number {
    const { burst, everyMs } = this.#rate
    const now = performance.now()
    const waitMs = Math.max(0, this.#restedAt - now - (burst - 1) * everyMs)
    this.#restedAt = Math.max(this.#restedAt, now) + everyMs
    return waitMs
  }
}
