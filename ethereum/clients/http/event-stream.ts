// Server-sent events, of which only the data is read.
import { once } from 'node:events'
import type { ClientRequest, IncomingMessage } from 'node:http'
import { createParser } from 'eventsource-parser'
import { CodedError } from '../../../base/coded-error.js'

/** A server with nothing to say may send nothing, and a dead connection looks the same. */
const SILENCE_MS = 120_000

/**
 * Resolves when the stream ends. Rejects if it cannot be opened, with the `status` if there was one, if an event is
 * over `maxBytes`, or with what `onData` throws.
 */
export async function readEvents(
  stream: ClientRequest,
  maxBytes: number,
  onData: (data: string) => void,
): Promise<void> {
  stream.on('error', () => {})
  const silence = setTimeout(() => stream.destroy(), SILENCE_MS)
  const refuse = (): never => {
    throw new CodedError('REPLY_TOO_LARGE', `it sent an event of more than the limit of ${maxBytes} bytes`)
  }
  // The parser bounds what it holds between two pieces, and so not an event that ends in the piece that takes it over.
  const parser = createParser({
    maxBufferSize: maxBytes,
    onEvent: ({ data }) => (data.length > maxBytes ? refuse() : onData(data)),
    onError: ({ type }) => type === 'max-buffer-size-exceeded' && refuse(),
  })
  try {
    const [response] = (await once(stream, 'response')) as [IncomingMessage]
    const { statusCode: status } = response
    if (status !== 200) throw Object.assign(new Error(`it answered ${status}`), { status })
    await new Promise((resolve, reject) => {
      const onText = (text: string): void => {
        silence.refresh()
        try {
          parser.feed(text)
        } catch (error) {
          response.off('data', onText)
          reject(error)
        }
      }
      response.setEncoding('utf8').on('error', () => {})
      response.on('data', onText).once('close', resolve)
    })
  } finally {
    clearTimeout(silence)
    stream.destroy()
  }
}
