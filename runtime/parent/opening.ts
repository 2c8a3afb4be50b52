// The one call that opens a connection between an enclave and its parent.
import type { Socket } from 'node:net'
import { CodedError } from '../../base/coded-error.js'
import { unwrap } from '../bus/client.js'
import { encodeFrame, encodePayload, type Frame, FrameReader, Kind } from '../bus/frame.js'
import { type OPENINGS, PARENT_LIMITS, type RequestOf, targetOf } from './protocol.js'

/** Reads one frame, and leaves the socket paused with all that follows it unread. */
export function readOpening(socket: Socket, limitMs: number): Promise<Frame> {
  return new Promise((resolve, reject) => {
    let prefix: Buffer | null = null
    const settle = (outcome: () => Frame): void => {
      clearTimeout(timer)
      socket.off('readable', read).off('end', closed).off('close', closed)
      try {
        resolve(outcome())
      } catch (error) {
        reject(error)
      }
    }
    const fail = (code: string, finding: string): void =>
      settle(() => {
        throw new CodedError(code, finding)
      })
    const closed = (): void => fail('ECONNRESET', 'The connection closed before its first frame.')
    const read = (): void => {
      prefix ??= socket.read(4)
      if (prefix?.length !== 4) return
      const length = prefix.readUInt32BE()
      if (length === 0 || length > PARENT_LIMITS.openingBytes) {
        return void fail(
          'PARENT_PROTOCOL',
          `The first frame has ${length} bytes; the limit is ${PARENT_LIMITS.openingBytes}.`,
        )
      }
      const body: Buffer | null = socket.read(length)
      if (body?.length !== length) return
      const reader = new FrameReader()
      reader.push(Buffer.concat([prefix, body]))
      settle(() => reader.next() as Frame)
    }
    const timer = setTimeout(() => fail('ETIMEDOUT', `No first frame came within ${limitMs} ms.`), limitMs)
    socket.on('readable', read).on('end', closed).on('close', closed)
    if (socket.destroyed) closed()
  })
}

/** Sends the call and waits for its answer. On any failure the socket is closed. */
export async function openAs<Name extends keyof typeof OPENINGS>(
  socket: Socket,
  opening: Name,
  request: RequestOf<Name>,
  limitMs: number = PARENT_LIMITS.openingMs,
): Promise<Socket> {
  try {
    socket.write(
      encodeFrame({ ...targetOf(opening), kind: Kind.call, id: 1, amount: 0, payload: encodePayload(request) }),
    )
    unwrap(await readOpening(socket, limitMs))
    return socket
  } catch (error) {
    socket.destroy()
    throw error
  }
}
