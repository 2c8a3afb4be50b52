import { HEALTH_LIMITS } from '../bus/protocol.js'
import type { HealthReporter } from '../module/index.js'
import type { CallHost } from './bus.js'

/** Tells the host the module's whole list of problems whenever it changes, with one call under way at most. */
export class GuestHealth {
  readonly #callHost: CallHost
  readonly #problems = new Map<string, string>()
  #isStale = false
  #sending: Promise<void> | undefined

  constructor(callHost: CallHost) {
    this.#callHost = callHost
  }

  forModule(): HealthReporter {
    return {
      report: (code, message) => {
        if (this.#problems.get(code) === message) return
        this.#problems.set(code, message)
        this.#changed()
      },
      clear: (code) => {
        if (this.#problems.delete(code)) this.#changed()
      },
    }
  }

  /** Resolves once the host has what was reported so far. */
  async sent(): Promise<void> {
    await this.#sending
    if (this.#sending) await this.#sending
  }

  #changed(): void {
    this.#isStale = true
    if (this.#sending) return
    this.#isStale = false
    const cut = (text: unknown): string => String(text).slice(0, HEALTH_LIMITS.sentCharacters)
    const problems = [...this.#problems]
      .slice(0, HEALTH_LIMITS.problems)
      .map(([code, message]) => ({ code: cut(code), message: cut(message) }))
    const next = (): void => {
      this.#sending = undefined
      if (this.#isStale) this.#changed()
    }
    this.#sending = this.#callHost('health', problems).then(next, next)
  }
}
