// The one call that opens a connection between an enclave and its parent.
import type { Socket } from 'node:net'
import { CodedError } from '../../base/coded-error.js'
import { LengthPrefixedReader, readOneBody } from '../../base/length-prefixed.js'
import { unwrap } from '../bus/client.js'
import { decodeFrame, encodeFrame, encodePayload, type Frame, Kind } from '../bus/frame.js'
import { type OPENINGS, PARENT_LIMITS, type RequestOf, targetOf } from './protocol.js'

function tooLarge(length: number): CodedError {
  return new CodedError(
    'PARENT_PROTOCOL',
    `The first frame has ${length} bytes; the limit is ${PARENT_LIMITS.openingBytes}.`,
  )
}

/** Reads one frame, and leaves the socket paused with all that follows it unread. One that takes too long is closed. */
export async function readOpening(socket: Socket, limitMs: number): Promise<Frame> {
  let isLate = false
  const timer = setTimeout(() => {
    isLate = true
    socket.destroy()
  }, limitMs)
  const reader = new LengthPrefixedReader(PARENT_LIMITS.openingBytes, tooLarge)
  const body = await readOneBody(socket, reader).finally(() => clearTimeout(timer))
  if (body?.length === 0) throw new CodedError('PARENT_PROTOCOL', 'The first frame is empty.')
  if (body) return decodeFrame(body, 0, body.length)
  if (isLate) throw new CodedError('ETIMEDOUT', `No first frame came within ${limitMs} ms.`)
  throw new CodedError('ECONNRESET', 'The connection closed before its first frame.')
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
