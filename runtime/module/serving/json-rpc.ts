// JSON-RPC 2.0 over HTTP POST.
import type { IncomingMessage, RequestListener } from 'node:http'
import type * as z from 'zod'
import { parseJson } from '../../../base/json-body.js'

export const RPC_CODES = {
  parse: -32700,
  request: -32600,
  method: -32601,
  params: -32602,
  internal: -32603,
  refused: -32000,
  limit: -32005,
} as const

/** An error that the caller is meant to see. */
export class RpcError extends Error {
  readonly code: number
  readonly data: unknown

  constructor(code: number, message: string, data?: unknown) {
    super(message)
    this.code = code
    this.data = data
  }
}

export type RpcMethod<Caller> = (params: unknown[], caller: Caller) => unknown

export type RpcOptions<Caller> = {
  readonly methods: Readonly<Record<string, RpcMethod<Caller>>>
  readonly limits: {
    readonly bodyBytes: number
    readonly heldBytes: number
    readonly values: number
    readonly batchCalls: number
  }
  /** Parameters that come as an object are passed on as the one parameter. */
  readonly takesNamedParams?: boolean
  /** May throw an `RpcError`, which refuses the whole request. */
  identify(request: IncomingMessage, body: Buffer): Caller
  onFailure(error: unknown): void
}

/** Parses one parameter. The error names the field. */
export function readParam<Value>(schema: z.ZodType<Value>, given: unknown, name = 'params'): Value {
  const result = schema.safeParse(given)
  if (result.success) return result.data
  const [issue] = result.error.issues
  const place = issue?.path
    .map((key, at) => (typeof key === 'number' ? `[${key}]` : `${at ? '.' : ''}${String(key)}`))
    .join('')
  throw new RpcError(RPC_CODES.params, `${place || name}: ${issue?.message.slice(0, 200)}`)
}

export function rpcHandler<Caller>({
  methods,
  limits,
  takesNamedParams,
  identify,
  onFailure,
}: RpcOptions<Caller>): RequestListener {
  let held = 0
  const failure = (id: unknown, error: unknown): object => {
    if (!(error instanceof RpcError)) onFailure(error)
    const { code, message, data } =
      error instanceof RpcError ? error : new RpcError(RPC_CODES.internal, 'Internal error')
    return { jsonrpc: '2.0', id: id ?? null, error: { code, message, data } }
  }
  const answer = async (call: unknown, caller: Caller): Promise<object> => {
    const { id = null, method, params = [] } = Object(call)
    try {
      if (typeof method !== 'string') throw new RpcError(RPC_CODES.request, 'The request has no method')
      const handle = Object.hasOwn(methods, method) ? methods[method] : undefined
      if (!handle) throw new RpcError(RPC_CODES.method, `The method ${method.slice(0, 64)} does not exist here`)
      if (!takesNamedParams && !Array.isArray(params ?? []))
        throw new RpcError(RPC_CODES.params, 'params: must be a list')
      return { jsonrpc: '2.0', id, result: (await handle([params ?? []].flat(), caller)) ?? null }
    } catch (error) {
      return failure(id, error)
    }
  }
  const answerAll = async (request: IncomingMessage, body: Buffer): Promise<object> => {
    let given: unknown
    try {
      given = parseJson(body, limits.values)
    } catch (error) {
      // The parser's own message would quote the body.
      throw new RpcError(
        RPC_CODES.parse,
        error instanceof RangeError ? `The body is refused: ${error.message}` : 'The body is not JSON',
      )
    }
    try {
      const caller = identify(request, body)
      if (!Array.isArray(given)) return await answer(given, caller)
      if (given.length === 0 || given.length > limits.batchCalls) {
        throw new RpcError(RPC_CODES.limit, `A batch must have from 1 to the limit of ${limits.batchCalls} calls`)
      }
      const replies: object[] = []
      for (const call of given) replies.push(await answer(call, caller))
      return replies
    } catch (error) {
      return failure(Object(given).id, error)
    }
  }
  return (request, response) => {
    let chunks: Buffer[] | undefined = []
    let size = 0
    const send = (status: number, reply: object): void => {
      chunks = undefined
      const text = JSON.stringify(reply)
      response
        .writeHead(status, { 'content-type': 'application/json', 'content-length': Buffer.byteLength(text) })
        .end(text)
    }
    const refuse = (status: number, code: number, message: string): void =>
      send(status, failure(null, new RpcError(code, message)))
    if (request.method !== 'POST') return refuse(405, RPC_CODES.request, 'Send JSON-RPC with POST')
    response.once('close', () => {
      held -= size
      chunks = undefined
    })
    request.on('error', () => {})
    request.on('data', (chunk: Buffer) => {
      if (!chunks?.push(chunk)) return
      size += chunk.length
      held += chunk.length
      if (size > limits.bodyBytes)
        refuse(413, RPC_CODES.limit, `The body is over the limit of ${limits.bodyBytes} bytes`)
      else if (held > limits.heldBytes)
        refuse(503, RPC_CODES.limit, `Open requests are over the limit of ${limits.heldBytes} bytes`)
    })
    request.on('end', () => {
      if (!chunks) return
      void answerAll(request, Buffer.concat(chunks.splice(0)))
        .catch((error: unknown) => failure(null, error))
        .then((reply) => send(200, reply))
        // An ID can be nested too deeply to be written back.
        .catch(() => response.destroy())
    })
  }
}
