// Between the planner and a process that runs a third party's hooks: JSON in length-prefixed frames.
import type { Readable, Writable } from 'node:stream'
import { CodedError } from '../../../base/coded-error.js'
import { LengthPrefixedReader, lengthPrefixed } from '../../../base/length-prefixed.js'
import { parseJson } from '../../../base/malformed.js'

/** The runner's file in the build. It takes the place of the guest runtime. */
export const HOOKS_RUNNER = 'hooks-runner.cjs'

const MAX_MESSAGE_BYTES = 32 * 2 ** 20

/** Resolves once the message has left, or cannot. */
export function send(stream: Writable, message: object): Promise<void> {
  const frame = lengthPrefixed(Buffer.from(JSON.stringify(message)))
  return new Promise((resolve) => stream.write(frame, () => resolve()))
}

export async function* messagesFrom(stream: Readable): AsyncGenerator<unknown> {
  const tooLarge = (): CodedError =>
    new CodedError('MODULE_INVALID', `a message passes the limit of ${MAX_MESSAGE_BYTES} bytes`)
  const reader = new LengthPrefixedReader(MAX_MESSAGE_BYTES, tooLarge)
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    reader.push(chunk)
    for (let body = reader.next(); body; body = reader.next()) yield parseJson(body.toString())
  }
}
