import type { Readable } from 'node:stream'
import { CodedError } from './coded-error.js'

export type ReadBounds = {
  readonly maxBytes: number
  /** The error for more than that. Unless given, its code is `BODY_TOO_LARGE`. */
  tooLarge?(): Error
  /** Hears of each piece that is within the limit, and of the total so far. What it throws ends the read. */
  onPiece?(bytes: number, total: number): void
}

/**
 * All of a body or a file, up to a limit. After a refusal, a Node stream stays open and its rest is dropped, so that a
 * server can still answer. Destroy the stream if nobody needs an answer.
 *
 * @example
 * const body = await readBounded(response.body, { maxBytes: 2 ** 20 })
 */
export async function readBounded(source: Readable | AsyncIterable<Uint8Array>, bounds: ReadBounds): Promise<Buffer> {
  const pieces: Uint8Array[] = []
  let total = 0
  const keep = (piece: Uint8Array): void => {
    total += piece.length
    if (total > bounds.maxBytes) throw bounds.tooLarge?.() ?? bodyTooLarge(bounds.maxBytes)
    bounds.onPiece?.(piece.length, total)
    pieces.push(piece)
  }
  try {
    if ('pipe' in source) await eachPiece(source, keep)
    else for await (const piece of source) keep(piece)
    return Buffer.concat(pieces, total)
  } finally {
    // The stream's listeners outlive the read.
    pieces.length = 0
  }
}

function bodyTooLarge(maxBytes: number): CodedError {
  return new CodedError('BODY_TOO_LARGE', `The body is larger than the limit of ${maxBytes} bytes.`)
}

/** Events cost less than a Node stream's iterator, which counts on a request's path. */
function eachPiece(stream: Readable, take: (piece: Uint8Array) => void): Promise<void> {
  return new Promise((resolve, reject) => {
    const onData = (piece: Uint8Array): void => {
      try {
        take(piece)
      } catch (error) {
        stream.off('data', onData)
        reject(error)
      }
    }
    const onClose = (): void => {
      if (stream.readableEnded) resolve()
      else reject(new CodedError('BODY_CUT_SHORT', 'The body was cut short.'))
    }
    stream.on('data', onData).on('end', resolve).on('error', reject).on('close', onClose).resume()
    if (stream.destroyed || stream.readableEnded) onClose()
  })
}
