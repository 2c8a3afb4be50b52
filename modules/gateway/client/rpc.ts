import { CodedError } from 'redoubt/attestation'
import { parseMessages } from 'redoubt/ethereum'

const TIMEOUT_MS = 30_000

export type Rpc = <Result>(method: string, ...params: unknown[]) => Promise<Result>

/** A refusal keeps the code in its `data`, and otherwise gets `refused`. */
export function rpcAt(
  url: string,
  send: typeof fetch,
  codes: { readonly refused: string; readonly unavailable: string },
): Rpc {
  const unavailable = (error: unknown): never => {
    if (error instanceof CodedError) throw error
    const { message } = Object(Object(error).cause ?? error)
    throw new CodedError(
      codes.unavailable,
      `There is no answer from ${URL.canParse(url) ? new URL(url).host : 'that URL'}: ${message}`,
      { cause: error },
    )
  }
  return async (method, ...params) => {
    const body = JSON.stringify({ jsonrpc: '2.0', id: 1, method, params })
    const init = {
      method: 'POST',
      headers: { 'content-type': 'application/json' },
      body,
      signal: AbortSignal.timeout(TIMEOUT_MS),
    }
    const { result, error } = Object(
      await send(url, init)
        .then(async (response) => parseMessages(await response.text()))
        .catch(unavailable),
    )
    if (!error) return result === undefined ? unavailable(new Error('it does not speak JSON-RPC')) : result
    const detail = typeof error.data === 'string' ? `: ${error.data}` : ''
    throw new CodedError(
      String(error.data?.code ?? codes.refused),
      `${String(error.message).replace(/^[A-Z_]+: /, '')}${detail}`,
    )
  }
}
