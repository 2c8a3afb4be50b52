import { asBuffer } from '../../../base/bytes.js'

const MASK = '[redacted]'
/** Shorter text would match all over, and the pattern of masks would give it away. */
const MIN_CHARACTERS = 4
const MIN_LINE_CHARACTERS = 12
/** A longer secret is known by its start, and takes the rest of the line with it. */
const MAX_CHARACTERS = 256
const MAX_LINES = 64

/** Masks one module's secrets in what it prints. This stops accidents: a module with `logs` can always disguise them. */
export class Redactor {
  #forms: string[] = []

  add(secret: Uint8Array): void {
    const start = asBuffer(secret).subarray(0, MAX_LINES * MAX_CHARACTERS)
    const text = start.toString('utf8').trim()
    const lines = text.split(/[\r\n]+/, MAX_LINES).map((line) => line.trim())
    const plain = [text, ...lines.filter((line) => line.length >= MIN_LINE_CHARACTERS)]
    const encoded = [start, Buffer.from(text)].flatMap((bytes) => [
      bytes.toString('hex'),
      bytes.toString('base64').replace(/=+$/, ''),
      bytes.toString('base64url'),
      // How console.log and JSON.stringify show bytes.
      bytes
        .subarray(0, 48)
        .toString('hex')
        .replace(/..(?!$)/g, '$& '),
      bytes.join(','),
    ])
    const forms = [...plain, ...plain.map((each) => JSON.stringify(each).slice(1, -1)), ...encoded]
      .filter((form) => start.length >= MIN_CHARACTERS && form.length >= MIN_CHARACTERS)
      .map((form) => form.slice(0, MAX_CHARACTERS))
    this.#forms = [...new Set([...this.#forms, ...forms])].sort((a, b) => b.length - a.length)
  }

  redact(text: string): string {
    let result = text
    for (const form of this.#forms) {
      const at = result.indexOf(form)
      if (at === -1) continue
      result = form.length < MAX_CHARACTERS ? result.replaceAll(form, MASK) : result.slice(0, at) + MASK
    }
    return result
  }

  /** Redacts, and keeps no more than the first `limit` characters. A secret that straddles the cut is still masked. */
  redactStart(text: string, limit: number): string {
    const read = text.slice(0, limit + MAX_CHARACTERS)
    const redacted = this.redact(read)
    return redacted.slice(0, Math.max(0, redacted.length - Math.max(0, read.length - limit)))
  }
}
