import { setTimeout as sleep } from 'node:timers/promises'

const MAX_WAITING_CHARACTERS = 8 * 2 ** 20

/** Passes log lines on without ever making the writer wait. Beyond the limit, lines are dropped and counted. */
export class QueuedLog {
  readonly #send: (text: string) => Promise<void>
  #waiting = ''
  #dropped = 0
  #writing: Promise<void> | undefined

  /** `send` never rejects. */
  constructor(send: (text: string) => Promise<void>) {
    this.#send = send
  }

  write(line: string): void {
    if (this.#waiting.length + line.length > MAX_WAITING_CHARACTERS) this.#dropped++
    else this.#waiting += line
    this.#writing ??= this.#drain()
  }

  /** Resolves when all is written, or after `limitMs`. */
  async flush(limitMs: number): Promise<void> {
    await Promise.race([this.#writing, sleep(limitMs, undefined, { ref: false })])
  }

  async #drain(): Promise<void> {
    do {
      const msg = `Dropped ${this.#dropped} log lines over the limit of ${MAX_WAITING_CHARACTERS} unread characters`
      const notice = this.#dropped > 0 ? `${JSON.stringify({ level: 'warn', time: new Date(), msg })}\n` : ''
      const text = this.#waiting + notice
      this.#waiting = ''
      this.#dropped = 0
      await this.#send(text)
    } while (this.#waiting !== '' || this.#dropped > 0)
    this.#writing = undefined
  }
}
