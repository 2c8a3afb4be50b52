import { write } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { promisify } from 'node:util'
import { codeOf } from '../../attestation/coded-error.js'

const MAX_WAITING_CHARACTERS = 8 * 2 ** 20
const RETRY_MS = 20

/**
 * Writes log lines to standard error from another thread. `process.stderr` can block, and then a stalled log reader
 * would stop the bus. Beyond the limit, lines are dropped and counted.
 */
class StandardError {
  #waiting = ''
  #dropped = 0
  #writing: Promise<void> | undefined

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
      const bytes = Buffer.from(this.#waiting + notice)
      this.#waiting = ''
      this.#dropped = 0
      await writeAll(bytes)
    } while (this.#waiting !== '' || this.#dropped > 0)
    this.#writing = undefined
  }
}

async function writeAll(bytes: Buffer): Promise<void> {
  for (let done = 0; done < bytes.length; ) {
    try {
      done += (await promisify(write)(2, bytes, done, bytes.length - done, null)).bytesWritten
    } catch (error) {
      // Losing whoever reads the logs is no reason to stop serving.
      if (codeOf(error) !== 'EAGAIN') return
      await sleep(RETRY_MS, undefined, { ref: false })
    }
  }
}

/** One for the process, so that the lines of two enclaves never mix. */
export const standardError = new StandardError()
