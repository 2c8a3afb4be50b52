// JSON-RPC 2.0 over HTTP POST.
import type { Server } from 'node:http'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { fieldOf } from '../../../base/fields.js'
import { shareAcrossBundles } from '../../../base/shared-class.js'
import { firstProblem, type Schema } from '../schema.js'
import { HttpError } from './http-error.js'
import { type HttpServerOptions, httpServer } from './http-server.js'
import { checkLimit, type HttpLimits, limitsOf } from './limits.js'
import { type HttpReply, type HttpRequest, jsonReply, parseBody } from './messages.js'

/** JSON-RPC's own error codes, and the two that servers commonly add. */
export const RPC_CODES = {
  parse: -32700,
  request: -32600,
  method: -32601,
  params: -32602,
  internal: -32603,
  refused: -32000,
  limit: -32005,
} as const

/**
 * An error that a method's caller is meant to see. Any other reaches it as "Internal error".
 *
 * @example
 * throw new RpcError(RPC_CODES.refused, 'The auction has closed')
 */
export class RpcError extends Error {
  readonly code: number
  readonly data: unknown

  constructor(code: number, message: string, data?: unknown) {
    super(message)
    this.code = code
    this.data = data
  }
}
shareAcrossBundles(RpcError, 'RpcError')

/** Gives a call's result. `caller` is what `identify` gave. */
export type RpcMethod<Caller = undefined> = (params: unknown[], caller: Caller) => unknown

/** The limits of `httpServer`, and one more. */
export type RpcLimits = HttpLimits & {
  /** The calls in one batch. 100 unless given. */
  readonly batchCalls: number
}

/** What `rpcServer` takes. */
export type RpcOptions<Caller = undefined> = Pick<HttpServerOptions, 'headers' | 'onFailure'> & {
  readonly methods: Readonly<Record<string, RpcMethod<Caller>>>
  readonly limits?: Partial<RpcLimits>
  /** Parameters that come as an object are passed on as the one parameter. */
  readonly takesNamedParams?: boolean
  /** Says who calls, once for each request. It may throw an `RpcError`, which refuses the whole request. */
  identify?(request: HttpRequest, body: Buffer): Caller
  /** Plain HTTP routes on the same port. Any other POST is JSON-RPC. */
  readonly routes?: HttpServerOptions['routes']
}

/**
 * Parses one parameter. Its refusal names the field, or else `name`.
 *
 * @example
 * const methods = { double: ([given]) => 2 * readParam(z.int(), given) }
 */
export function readParam<Value>(schema: Schema<Value>, given: unknown, name = 'params'): Value {
  const result = schema['~standard'].validate(given)
  if (result instanceof Promise) {
    result.catch(() => {})
    throw new CodedError('MODULE_INVALID', `The schema of ${name} threw or gave a promise. It must answer at once.`)
  }
  if (result.issues) throw new RpcError(RPC_CODES.params, firstProblem(result.issues, name))
  return result.value
}

/**
 * An `httpServer` that answers JSON-RPC 2.0, batches included, on every path.
 *
 * @example
 * network.listen('api', rpcServer({
 *   methods: { greet: ([name]) => `Hello, ${readParam(z.string(), name)}` },
 * }))
 */
export function rpcServer<Caller = undefined>(options: RpcOptions<Caller>): Server {
  const limits = {
    ...limitsOf(options.limits),
    batchCalls: checkLimit('batchCalls', options.limits?.batchCalls ?? 100),
  }
  const { headers, onFailure = (error) => console.error(error) } = options
  const service = { ...options, limits, onFailure }
  const route = async (request: HttpRequest): Promise<HttpReply> =>
    write(await answerBody(service, request, await request.body()))
  return httpServer({ routes: { ...options.routes, 'POST /*': route }, limits, headers, onFailure, refusal })
}

type Service<Caller> = RpcOptions<Caller> &
  Required<Pick<HttpServerOptions, 'onFailure'>> & { readonly limits: RpcLimits }

async function answerBody<Caller>(service: Service<Caller>, request: HttpRequest, body: Buffer): Promise<object> {
  const { values, batchCalls } = service.limits
  const fail = (call: unknown, error: unknown): object => {
    if (error instanceof RpcError) return failure(fieldOf(call, 'id'), error)
    service.onFailure(error, request)
    return failure(fieldOf(call, 'id'), { code: RPC_CODES.internal, message: 'Internal error' })
  }
  let given: unknown
  try {
    given = parseBody(body, values)
  } catch (error) {
    return failure(null, { code: RPC_CODES.parse, message: messageOf(error) })
  }
  try {
    const caller = service.identify?.(request, body) as Caller
    if (!Array.isArray(given)) return await answerCall(service, given, caller)
    if (given.length === 0 || given.length > batchCalls) {
      throw new RpcError(RPC_CODES.limit, `A batch must have from 1 to the limit of ${batchCalls} calls`)
    }
    const replies: object[] = []
    for (const call of given) replies.push(await answerCall(service, call, caller).catch((error) => fail(call, error)))
    return replies
  } catch (error) {
    return fail(given, error)
  }
}

async function answerCall<Caller>(
  { methods, takesNamedParams }: Service<Caller>,
  call: unknown,
  caller: Caller,
): Promise<object> {
  const name = fieldOf(call, 'method')
  const params = fieldOf(call, 'params') ?? []
  if (typeof name !== 'string') throw new RpcError(RPC_CODES.request, 'The request has no method')
  const method = Object.hasOwn(methods, name) ? methods[name] : undefined
  if (!method) throw new RpcError(RPC_CODES.method, `The method ${name.slice(0, 64)} does not exist here`)
  if (!takesNamedParams && !Array.isArray(params)) throw new RpcError(RPC_CODES.params, 'params: must be a list')
  const result = await method(Array.isArray(params) ? params : [params], caller)
  return { jsonrpc: '2.0', id: fieldOf(call, 'id') ?? null, result: result ?? null }
}

function failure(id: unknown, { code, message, data }: { code: number; message: string; data?: unknown }): object {
  return { jsonrpc: '2.0', id: id ?? null, error: { code, message, data } }
}

function write(reply: object): HttpReply {
  try {
    return jsonReply(reply)
  } catch (error) {
    // A client chooses its ID, and must not be able to fill the log with it.
    throw error instanceof RangeError ? new HttpError(400, 'The ID is nested too deeply to be sent back') : error
  }
}

function refusal({ status, code, message }: HttpError): HttpReply {
  const reply = (code: number, message: string): HttpReply => jsonReply(failure(null, { code, message }), status)
  if (code === 'METHOD_NOT_ALLOWED') return reply(RPC_CODES.request, 'Send JSON-RPC with POST')
  if (code === 'INTERNAL') return reply(RPC_CODES.internal, 'Internal error')
  return reply(code === 'BODY_TOO_LARGE' || code === 'SERVER_FULL' ? RPC_CODES.limit : RPC_CODES.request, message)
}
