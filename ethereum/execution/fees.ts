// How a block's gas limit and fees follow from its parent's.

/** The blob gas that one blob takes. */
export const GAS_PER_BLOB = 131_072n

/** The least of one or more bigints. */
export const minBigInt = (...values: bigint[]): bigint => values.reduce((a, b) => (b - a < 0n ? b : a))

/** The greatest of one or more bigints. */
export const maxBigInt = (...values: bigint[]): bigint => values.reduce((a, b) => (b - a > 0n ? b : a))

/** What the next block's base fee follows from. */
export type ParentGas = { readonly gasLimit: bigint; readonly gasUsed: bigint; readonly baseFee: bigint }

/** The base fee of the block after this one, by EIP-1559. */
export function nextBaseFee({ gasLimit, gasUsed, baseFee }: ParentGas): bigint {
  const target = gasLimit / 2n
  const change = (baseFee * (gasUsed - target)) / target / 8n
  return baseFee + (gasUsed > target && change === 0n ? 1n : change)
}

/** The gas limit that is as near to `target` as one block may move from its parent's. */
export function nextGasLimit(parent: bigint, target: bigint): bigint {
  const step = parent / 1024n - 1n
  return maxBigInt(parent - step, minBigInt(parent + step, target))
}

/** A block's base fee for blob gas: EIP-4844's `fake_exponential`, from a least fee of 1 wei. */
export function blobBaseFee(excessBlobGas: bigint, updateFraction: bigint): bigint {
  let sum = 0n
  for (let term = updateFraction, step = 1n; term > 0n; step++) {
    sum += term
    term = (term * excessBlobGas) / (updateFraction * step)
  }
  return sum / updateFraction
}
