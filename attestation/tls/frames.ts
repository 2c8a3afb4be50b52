import type { Readable, Writable } from 'node:stream'
import { CodedError } from '../../base/coded-error.js'
import { LengthPrefixedReader, lengthPrefixed, readOneBody } from '../../base/length-prefixed.js'
import { VerificationError } from '../errors.js'

/** Resolves once the write is done. Handing a socket on with a write pending can abort Node's HTTP/2. */
export function writeFrames(socket: Writable, ...bodies: Uint8Array[]): Promise<void> {
  return new Promise((resolve, reject) => {
    socket.write(Buffer.concat(bodies.map(lengthPrefixed)), (error) => (error ? reject(error) : resolve()))
  })
}

/** Reads one frame and not a byte more: what follows stays in the stream for its next reader. */
export async function readFrame(socket: Readable, limit: number): Promise<Buffer> {
  const tooLarge = (length: number): Error =>
    new VerificationError(
      'FRAME_MALFORMED',
      `The peer announced a frame of ${length} bytes; the limit is ${limit}. Check that it speaks attested TLS.`,
    )
  const body = await readOneBody(socket, new LengthPrefixedReader(limit, tooLarge))
  if (body) return body
  const message = 'The peer closed the connection during attestation. It may be busy or stopping; try again.'
  throw new CodedError('CONNECTION_CLOSED', message)
}

export { lengthPrefixed as frame }
