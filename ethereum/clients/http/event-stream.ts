// Server-sent events, of which only the data is read.
import { once } from 'node:events'
import type { ClientRequest, IncomingMessage } from 'node:http'

/** A server with nothing to say may send nothing, and a dead connection looks the same. */
const SILENCE_MS = 120_000

/** Rejects only if the stream cannot be opened, with the `status` if there was one. */
export async function readEvents(
  stream: ClientRequest,
  maxBytes: number,
  onData: (json: string) => void,
): Promise<void> {
  stream.on('error', () => {})
  const silence = setTimeout(() => stream.destroy(), SILENCE_MS)
  try {
    const [response] = (await once(stream, 'response')) as [IncomingMessage]
    const { statusCode: status } = response
    if (status !== 200) throw Object.assign(new Error(`it answered ${status}`), { status })
    let partial = ''
    response.setEncoding('utf8').on('error', () => {})
    response.on('data', (text: string) => {
      silence.refresh()
      const [first, ...others] = text.split('\n')
      const lines = [partial + first, ...others]
      partial = lines.pop() ?? ''
      if (partial.length > maxBytes) stream.destroy()
      for (const line of lines) if (line.startsWith('data:')) onData(line.slice('data:'.length))
    })
    await new Promise((resolve) => response.once('close', resolve))
  } finally {
    clearTimeout(silence)
    stream.destroy()
  }
}
