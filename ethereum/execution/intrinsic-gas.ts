// What can be said of a transaction without any state.

import type { SingleGasFork } from '../forks/forks.js'
import { maxBigInt } from './fees.js'
import type { TransactionMessage } from './transactions.js'

/** The gas of a plain transfer. */
export function transferGas(fork: SingleGasFork): bigint {
  return BigInt(fork.gas.transaction)
}

/**
 * What a transaction pays before it runs. `floor` is the least that it pays in all, by EIP-7623.
 *
 * @example
 * const { gas, floor } = intrinsicGas(decodeTransaction(raw).transaction, FORKS.fulu)
 */
export function intrinsicGas(
  { to, data, accessList = [], authorizations = [] }: TransactionMessage,
  { gas: prices }: SingleGasFork,
): { gas: bigint; floor: bigint } {
  let tokens = 0
  for (const byte of data) tokens += byte === 0 ? 1 : 4
  const creation = to ? 0 : prices.creation + prices.initCodeWord * Math.ceil(data.length / 32)
  const access = accessList.reduce((sum, [, keys]) => sum + prices.accessAddress + prices.accessKey * keys.length, 0)
  const delegation = (prices.authorization?.charged ?? 0) * authorizations.length
  return {
    gas: BigInt(prices.transaction + prices.token * tokens + creation + access + delegation),
    floor: BigInt(prices.transaction + prices.floorToken * tokens),
  }
}

/** Why no block of this fork can hold a transaction, continuing the sentence "The transaction …". */
export function transactionProblem(message: TransactionMessage, fork: SingleGasFork): string | undefined {
  const { to, data, gasLimit, blobHashes = [] } = message
  const { limits } = fork
  if (message.authorizations && !fork.gas.authorization) return `has authorizations, which ${fork.execution} lacks`
  const { gas, floor } = intrinsicGas(message, fork)
  if (gasLimit < gas || gasLimit < floor)
    return `has a gas limit of ${gasLimit}, below its intrinsic ${maxBigInt(gas, floor)}`
  if (!to && data.length > limits.initCodeBytes)
    return `has more than the limit of ${limits.initCodeBytes} bytes of init code`
  if (limits.gas !== undefined && gasLimit > limits.gas) return `has a gas limit above the limit of ${limits.gas}`
  if (limits.blobs !== undefined && blobHashes.length > limits.blobs)
    return `has more than the limit of ${limits.blobs} blobs`
  return undefined
}
