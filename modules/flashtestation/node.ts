// A verifier's or a deployer's node, outside any enclave.

import { CodedError } from 'redoubt/attestation'
import { parseHttpUrl } from 'redoubt/ethereum'
import { codeOf, fieldOf } from 'redoubt/module'
import { createPublicClient, http, type PublicClient } from 'viem'
import { viemReason } from './viem-reason.js'

export function clientFor(rpcUrl: string): PublicClient {
  if (!parseHttpUrl(String(rpcUrl)))
    throw new CodedError('OPTION_INVALID', "The node's address must be an http or https URL.")
  return createPublicClient({
    transport: http(rpcUrl, { retryCount: 2 }),
    cacheTime: 0,
    pollingInterval: 250,
    ccipRead: false,
  })
}

/** Its error names the node by its host alone. */
export function askNode<Result>(request: Promise<Result>): Promise<Result> {
  return request.catch((error: unknown) => {
    if (error instanceof CodedError) throw error
    const url = fieldOf(error, 'url')
    const status = fieldOf(error, 'status')
    let cause = error
    while (fieldOf(cause, 'cause')) cause = fieldOf(cause, 'cause')
    const node = url ? `The node at ${new URL(String(url)).host}` : 'The node'
    const detail = status ? `HTTP ${status}` : codeOf(cause)
    const hint = detail ? ` (${detail})` : ''
    throw new CodedError('NODE_FAILED', `${node} did not give what was asked: ${viemReason(error)}${hint}`)
  })
}
