// What builders say to each other: a length in four bytes, and CBOR.
import type { Socket } from 'node:net'
import { decode, encode } from 'cborg'
import { CodedError } from 'redoubt/module'
import { LIMITS } from '../limits.js'
import { type PackedRequest, REQUEST_FORMAT } from '../orders/requests.js'

/** `offer` names requests that the sender has, and `want` those of them that the other lacks. */
export type Message = {
  readonly offer?: readonly string[]
  readonly want?: readonly string[]
  readonly request?: PackedRequest
}

export function frameOf(message: Message): Buffer {
  const body = encode({ format: REQUEST_FORMAT, ...message })
  const frame = Buffer.allocUnsafe(4 + body.length)
  frame.set(body, frame.writeUInt32BE(body.length))
  return frame
}

export async function* messagesFrom(socket: Socket): AsyncGenerator<Message> {
  let chunks: Buffer[] = []
  let size = 0
  let needed = 4
  for await (const chunk of socket as AsyncIterable<Buffer>) {
    chunks.push(chunk)
    size += chunk.length
    if (size < needed) continue
    let rest = Buffer.concat(chunks)
    for (needed = 4; rest.length >= 4; rest = rest.subarray(needed), needed = 4) {
      needed += rest.readUInt32BE()
      if (needed > LIMITS.bodyBytes)
        throw new CodedError('PEER_PROTOCOL', `it sent over the limit of ${LIMITS.bodyBytes} bytes`)
      if (rest.length < needed) break
      const message = decode(rest.subarray(4, needed))
      if (message.format !== REQUEST_FORMAT)
        throw new CodedError('PEER_PROTOCOL', `it speaks format ${message.format}, and this release ${REQUEST_FORMAT}`)
      yield message
    }
    ;[chunks, size] = [[rest], rest.length]
  }
}
