// JSON-RPC over a `fetch`, with the errors that the client's functions promise.
import { CodedError } from 'redoubt/attestation'
import { FABRIC_LIMITS, JsonRpcClient, type JsonRpcTransport, parseFabricJson } from 'redoubt/ethereum'
import { codeOf, fieldOf, messageOf, readBounded } from 'redoubt/module'
import type * as z from 'zod'
import { readOr } from './verify.js'

const TIMEOUT_MS = 30_000

export type Rpc = <Result>(schema: z.ZodType<Result>, method: string, ...params: unknown[]) => Promise<Result>

type Codes = { readonly refused: string; readonly unavailable: string }

/** A refusal keeps the code in its `data`, and otherwise gets `refused`. */
export function rpcAt(url: string, send: typeof fetch, codes: Codes): Rpc {
  const transport: JsonRpcTransport = async (message, timeoutMs) => {
    const { body } = await send(url, {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body: JSON.stringify(message),
      signal: AbortSignal.timeout(timeoutMs),
    })
    const tooLarge = (): Error => new Error(`it sent more than the limit of ${FABRIC_LIMITS.bodyBytes} bytes`)
    return parseFabricJson(body ? await readBounded(body, { maxBytes: FABRIC_LIMITS.bodyBytes, tooLarge }) : '')
  }
  const client = new JsonRpcClient(transport, { timeoutMs: TIMEOUT_MS })
  return async (schema, method, ...params) => {
    const result = await client.call(method, ...params).catch((error: Error) => {
      throw codeOf(error) === 'NODE_REFUSED' ? refusalOf(error.cause, codes) : failureOf(error.cause, url, codes)
    })
    return readOr(codes.unavailable, `The answer to ${method}`, schema, result)
  }
}

function refusalOf(error: unknown, { refused }: Codes): CodedError {
  const data = fieldOf(error, 'data')
  const reason = String(fieldOf(error, 'message')).replace(/^[A-Z_]+: /, '')
  return new CodedError(
    String(fieldOf(data, 'code') ?? refused),
    typeof data === 'string' ? `${reason}: ${data}` : reason,
  )
}

/** A failed attestation keeps its own code. */
function failureOf(cause: unknown, url: string, { unavailable }: Codes): CodedError {
  if (cause instanceof CodedError) return cause
  const server = URL.canParse(url) ? new URL(url).host : 'that URL'
  const reason = messageOf(fieldOf(cause, 'cause') ?? cause)
  return new CodedError(unavailable, `There is no answer from ${server}: ${reason}`, { cause })
}
