// Asks the builder whether promises break its assertions. The builder calls the gateway, so it comes for the questions.
import { EventEmitter, on, once } from 'node:events'
import { CodedError } from 'redoubt/module'
import type { Answer, Finding, GatewayPromise, Inquiry } from './contract.js'

export class Screening {
  readonly #events = new EventEmitter().setMaxListeners(0)
  #lastId = 0

  /** Undefined if there is no answer in time. */
  async ask(
    promises: readonly GatewayPromise[],
    isClosing: boolean,
    timeoutMs: number,
  ): Promise<readonly Finding[] | undefined> {
    const inquiry: Inquiry = {
      id: ++this.#lastId,
      isClosing,
      promises: promises.map(({ type, payload }) => ({ type, payload })),
    }
    if (!this.#events.emit('inquiry', inquiry)) return undefined
    const signal = AbortSignal.timeout(Math.ceil(timeoutMs))
    const [findings] = await once(this.#events, `answer ${inquiry.id}`, { signal }).catch(() => [])
    return findings?.length === promises.length ? findings : undefined
  }

  async *inquiries(signal: AbortSignal): AsyncGenerator<Inquiry> {
    for await (const [inquiry] of on(this.#events, 'inquiry', { signal })) yield inquiry
  }

  answer({ id, findings }: Answer): void {
    this.#events.emit(`answer ${id}`, findings)
  }
}

export function requireScreening(screening: Screening | undefined): Screening {
  if (screening) return screening
  throw new CodedError('SETTINGS_INVALID', 'The builder has assertions, so its gateway needs check_assertions = true.')
}
