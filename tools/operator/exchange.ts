// A client's requests to the control port.

import { once } from 'node:events'
import { Agent, type IncomingMessage, request } from 'node:http'
import type { Socket } from 'node:net'
import * as z from 'zod'
import { readBounded } from '../../base/bounded-read.js'
import { CodedError, messageOf } from '../../base/coded-error.js'

/** Provisioning is answered once each module has taken its secret, and decrypting many keystores takes minutes. */
const ANSWER_TIMEOUT_MS = 15 * 60_000
const MAX_ANSWER_BYTES = 2 ** 20

const refusalSchema = z.object({ error: z.object({ code: z.string(), message: z.string() }) })

type Post = { readonly body: string; readonly headers: Readonly<Record<string, string>> }
type Exchange = <Answer>(schema: z.ZodType<Answer>, post?: Post) => Promise<Answer>

/** HTTP requests that can only ever use the one attested socket. `failure` is the code for a missing or unknown answer. */
export function exchangeOver(socket: Socket, path: string, failure: string): Exchange {
  const agent = Object.assign(new Agent({ keepAlive: true, maxSockets: 1 }), {
    createConnection(_: unknown, done: (error: Error | null, socket?: Socket) => void): void {
      if (socket.destroyed) done(new Error('the enclave closed the connection'))
      else done(null, socket)
    },
  })
  return async (schema, post) => {
    let answer: unknown
    try {
      const signal = AbortSignal.timeout(ANSWER_TIMEOUT_MS)
      const headers = post ? { ...post.headers, 'content-type': 'application/json' } : {}
      const sent = request({ agent, signal, headers, path, method: post ? 'POST' : 'GET' })
      const [response] = (await once(sent.on('error', () => {}).end(post?.body), 'response')) as [IncomingMessage]
      answer = JSON.parse((await readBounded(response, { maxBytes: MAX_ANSWER_BYTES })).toString('utf8'))
    } catch (error) {
      throw new CodedError(failure, `The enclave gave no answer: ${messageOf(error)}.`, { cause: error })
    }
    const { data } = schema.safeParse(answer)
    if (data !== undefined) return data
    const refusal = refusalSchema.safeParse(answer).data?.error
    throw new CodedError(refusal?.code ?? failure, refusal?.message ?? 'The enclave answered in an unknown format.')
  }
}
