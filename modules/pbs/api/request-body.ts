import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Encoding, encodingOf, MEDIA_TYPES } from 'redoubt/ethereum'
import { CodedError } from 'redoubt/module'
import { LIMITS } from '../limits.js'

/** The bytes of all requests that have not been answered. */
let held = 0
/** A block is worth more than any registration, so one of a usual size is let in however much is held. */
const ALWAYS_BYTES = 2 ** 20

export type Body = { readonly bytes: Buffer; readonly encoding: Encoding }

/** What is over a limit is read and dropped, so that the caller gets the refusal and not a reset. */
export function readBody(request: IncomingMessage, response: ServerResponse, maxBytes: number): Promise<Body> {
  const { 'content-type': type, 'content-encoding': compression = 'identity' } = request.headers
  const encoding = encodingOf(type)
  if (!encoding || compression !== 'identity') {
    const message = `The body must be ${MEDIA_TYPES.json} or ${MEDIA_TYPES.ssz}, and not compressed.`
    throw new CodedError('MEDIA_UNSUPPORTED', message)
  }
  return new Promise((resolve, reject) => {
    let chunks: Buffer[] | undefined = []
    let size = 0
    const refuse = (code: string, message: string): void => {
      chunks = undefined
      reject(new CodedError(code, message))
    }
    response.once('close', () => {
      held -= size
      refuse('REQUEST_INVALID', 'The body was cut short.')
    })
    request.on('error', () => {})
    request.on('data', (chunk: Buffer) => {
      if (!chunks) return
      chunks.push(chunk)
      size += chunk.length
      held += chunk.length
      if (size > maxBytes) refuse('REQUEST_TOO_LARGE', `The body is over the limit of ${maxBytes} bytes.`)
      else if (held > LIMITS.heldBytes && size > ALWAYS_BYTES) {
        refuse('BUSY', `Open requests are over the limit of ${LIMITS.heldBytes} bytes in all. Try again.`)
      }
    })
    request.on('end', () => chunks && resolve({ bytes: Buffer.concat(chunks.splice(0)), encoding }))
  })
}
