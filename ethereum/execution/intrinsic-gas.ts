// What can be said of a transaction without any state.

import type { ExecutionFork } from '../forks/execution-forks.js'
import { most } from './fees.js'
import type { Message } from './transactions.js'

export const TRANSFER_GAS = 21_000n
export const AUTHORIZATION_GAS = { charged: 25_000n, refundedIfAccountExists: 12_500n } as const

const MAX_INIT_CODE_BYTES = 49_152
/** EIP-7825 and EIP-7594. */
export const OSAKA_LIMITS = { gas: 2n ** 24n, blobs: 6 } as const

/** `floor` is the least that a transaction pays in all, by EIP-7623. */
export function intrinsicGas({ to, data, accessList = [], authorizations = [] }: Message): {
  gas: bigint
  floor: bigint
} {
  let tokens = 0
  for (const byte of data) tokens += byte === 0 ? 1 : 4
  const creation = to ? 0 : 32_000 + 2 * Math.ceil(data.length / 32)
  const access = accessList.reduce((sum, [, slots]) => sum + 2400 + 1900 * slots.length, 0)
  const gas = BigInt(4 * tokens + creation + access) + AUTHORIZATION_GAS.charged * BigInt(authorizations.length)
  return { gas: TRANSFER_GAS + gas, floor: TRANSFER_GAS + BigInt(10 * tokens) }
}

/** Why no block of this fork can hold it, continuing the sentence "The transaction …". */
export function staticProblem(message: Message, fork: ExecutionFork): string | undefined {
  const { to, data, gasLimit, blobHashes = [] } = message
  const { gas, floor } = intrinsicGas(message)
  if (gasLimit < gas || gasLimit < floor)
    return `has a gas limit of ${gasLimit}, below its intrinsic ${most(gas, floor)}`
  if (!to && data.length > MAX_INIT_CODE_BYTES)
    return `has more than the limit of ${MAX_INIT_CODE_BYTES} bytes of init code`
  if (fork === 'prague') return undefined
  if (gasLimit > OSAKA_LIMITS.gas) return `has a gas limit above the limit of ${OSAKA_LIMITS.gas}`
  return blobHashes.length > OSAKA_LIMITS.blobs ? `has more than the limit of ${OSAKA_LIMITS.blobs} blobs` : undefined
}
