// Server-sent events, for the beacon node and the relay.
import { PassThrough } from 'node:stream'
import type { HttpReply } from 'redoubt/module'

/** A reader that is this far behind is dropped. */
const BACKLOG_BYTES = 64 * 2 ** 20

export class EventStream {
  readonly #body = new PassThrough()
  /** For the route to give. */
  readonly reply: HttpReply = { headers: { 'content-type': 'text/event-stream' }, body: this.#body }

  constructor(onClose: () => void) {
    this.#body.once('close', onClose)
  }

  send(event: string, json: string): void {
    if (this.#body.writableLength > BACKLOG_BYTES) this.#body.destroy()
    else if (this.#body.writable) this.#body.write(`event: ${event}\ndata: ${json}\n\n`)
  }

  end(): void {
    this.#body.end()
  }
}
