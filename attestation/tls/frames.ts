import type { Readable, Writable } from 'node:stream'
import { CodedError } from '../../base/coded-error.js'
import { VerificationError } from '../errors.js'

/** A big-endian 32-bit length, then the body. */
export function frame(body: Uint8Array): Buffer {
  const length = Buffer.alloc(4)
  length.writeUInt32BE(body.length)
  return Buffer.concat([length, body])
}

/** Resolves once the write is done. Handing a socket on with a write pending can abort Node's HTTP/2. */
export function writeFrames(socket: Writable, ...bodies: Uint8Array[]): Promise<void> {
  return new Promise((resolve, reject) => {
    socket.write(Buffer.concat(bodies.map(frame)), (error) => (error ? reject(error) : resolve()))
  })
}

/** Reads one frame and not a byte more: what follows stays in the stream for its next reader. */
export async function readFrame(socket: Readable, limit: number): Promise<Buffer> {
  const length = (await readExactly(socket, 4)).readUInt32BE()
  if (length <= limit) return readExactly(socket, length)
  throw new VerificationError(
    'FRAME_MALFORMED',
    `The peer announced a frame of ${length} bytes; the limit is ${limit}. Check that it speaks attested TLS.`,
  )
}

function readExactly(socket: Readable, size: number): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const chunks: Buffer[] = []
    let missing = size
    const stop = (): void => void socket.off('readable', pull).off('end', ended).off('close', ended)
    function ended(): void {
      stop()
      const message = 'The peer closed the connection during attestation. It may be busy or stopping; try again.'
      reject(new CodedError('CONNECTION_CLOSED', message))
    }
    function pull(): void {
      while (missing > 0) {
        // Asking for no more than has arrived keeps the stream's buffer limit as it is.
        const chunk: Buffer | null = socket.read(Math.min(missing, socket.readableLength || 1))
        if (!chunk) return
        chunks.push(chunk)
        missing -= chunk.length
      }
      stop()
      resolve(Buffer.concat(chunks))
    }
    if (size > 0 && (socket.destroyed || socket.readableEnded)) return ended()
    socket.on('readable', pull).on('end', ended).on('close', ended)
    pull()
  })
}
