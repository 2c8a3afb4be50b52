import type { Clock, SlotTiming } from '../module/index.js'

/** Timers count steady time, so a long wait looks at the clock again now and then. */
const RECHECK_MS = 10_000

/** The machine's clock, unless a test's host holds it still. */
export class GuestClock {
  #held: number | undefined
  readonly #sleepers = new Set<() => void>()

  set(time: number | undefined): void {
    this.#held = time
    for (const wake of this.#sleepers) wake()
  }

  forModule(): Clock {
    const now = (): number => this.#held ?? Date.now()
    const slot = ({ genesisTime, slotSeconds }: SlotTiming): number =>
      Math.floor((now() / 1000 - genesisTime) / slotSeconds)
    const until: Clock['until'] = async (time, { signal } = {}) => {
      for (signal?.throwIfAborted(); now() < time; signal?.throwIfAborted())
        await this.#sleep(Math.min(time - now(), RECHECK_MS), signal)
    }
    async function* slots(timing: SlotTiming, options?: { signal?: AbortSignal }): AsyncGenerator<number> {
      for (let next = Math.max(0, slot(timing) + 1); ; next++) {
        await until((timing.genesisTime + next * timing.slotSeconds) * 1000, options)
        next = Math.max(next, slot(timing))
        yield next
      }
    }
    return { now, until, slot, slots }
  }

  #sleep(ms: number, signal: AbortSignal | undefined): Promise<void> {
    return new Promise((resolve) => {
      const wake = (): void => {
        clearTimeout(timer)
        this.#sleepers.delete(wake)
        signal?.removeEventListener('abort', wake)
        resolve()
      }
      const timer = this.#held === undefined ? setTimeout(wake, ms) : undefined
      this.#sleepers.add(wake)
      signal?.addEventListener('abort', wake)
    })
  }
}
