import { createWriteStream, mkdirSync, openSync, readdirSync, rmSync, type WriteStream } from 'node:fs'
import { join } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'

const MAX_WAITING_BYTES = 8 * 2 ** 20
const OURS = /^redoubt\.\d{4}-\d\d-\d\d$/

/** Appends log lines to one file a day, `redoubt.<UTC date>`. A full or slow disk loses lines, and stops nothing. */
export class LogFiles {
  readonly #folder: string
  readonly #keep: number
  #day = ''
  #stream: WriteStream | undefined

  /** Only the newest `keep` files stay. */
  constructor(folder: string, keep = Infinity) {
    this.#folder = folder
    this.#keep = keep
    try {
      this.#roll()
    } catch (error) {
      throw new CodedError('FILE_UNWRITABLE', `Cannot write logs to ${folder}: ${messageOf(error)}`)
    }
  }

  write(line: string): void {
    try {
      this.#roll()
    } catch {
      // The former file goes on.
    }
    if (this.#stream?.writable && this.#stream.writableLength < MAX_WAITING_BYTES) this.#stream.write(line)
  }

  close(): Promise<void> {
    return new Promise((resolve) => (this.#stream ? this.#stream.end(resolve) : resolve()))
  }

  #roll(): void {
    const day = new Date().toISOString().slice(0, 10)
    if (day === this.#day) return
    this.#day = day
    mkdirSync(this.#folder, { recursive: true })
    const fd = openSync(join(this.#folder, `redoubt.${day}`), 'a')
    this.#stream?.end()
    this.#stream = createWriteStream('', { fd }).on('error', () => {})
    const names = readdirSync(this.#folder).filter((name) => OURS.test(name))
    for (const name of names.sort().slice(0, -this.#keep)) rmSync(join(this.#folder, name))
  }
}
