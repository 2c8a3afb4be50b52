// What builders say to each other: a length in four bytes, and CBOR.
import type { Socket } from 'node:net'
import { decode, encode } from 'cborg'
import { CodedError, fieldOf, LengthPrefixedReader, lengthPrefixed } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import { type PackedRequest, REQUEST_FORMAT } from '../orders/requests.js'

/** `offer` names requests that the sender has, and `want` those of them that the other lacks. */
export type Message = {
  readonly offer?: readonly string[]
  readonly want?: readonly string[]
  readonly request?: PackedRequest
}

export function frameOf(message: Message): Buffer {
  return lengthPrefixed(encode({ format: REQUEST_FORMAT, ...message }))
}

export async function* messagesFrom(socket: Socket): AsyncGenerator<Message> {
  const tooLarge = (): Error => new CodedError('PEER_PROTOCOL', `it sent over the limit of ${LIMITS.bodyBytes} bytes`)
  const reader = new LengthPrefixedReader(LIMITS.bodyBytes, tooLarge)
  for await (const chunk of socket as AsyncIterable<Buffer>) {
    reader.push(chunk)
    for (let body = reader.next(); body; body = reader.next()) {
      const message: unknown = decode(body)
      const format = fieldOf(message, 'format')
      if (format !== REQUEST_FORMAT)
        throw new CodedError('PEER_PROTOCOL', `it speaks format ${format}, and this release ${REQUEST_FORMAT}`)
      yield message as Message
    }
  }
}
