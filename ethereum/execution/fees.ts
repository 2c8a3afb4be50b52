// How a block's gas limit and fees follow from its parent's.

export const BLOB_GAS = 131_072n

export const least = (...values: bigint[]): bigint => values.reduce((a, b) => (b - a < 0n ? b : a))
export const most = (...values: bigint[]): bigint => values.reduce((a, b) => (b - a > 0n ? b : a))

export type ParentGas = { readonly gasLimit: bigint; readonly gasUsed: bigint; readonly baseFee: bigint }

/** EIP-1559. */
export function nextBaseFee({ gasLimit, gasUsed, baseFee }: ParentGas): bigint {
  const target = gasLimit / 2n
  const change = (baseFee * (gasUsed - target)) / target / 8n
  return baseFee + (gasUsed > target && change === 0n ? 1n : change)
}

/** As near to `target` as one block may move. */
export function nextGasLimit(parent: bigint, target: bigint): bigint {
  const step = parent / 1024n - 1n
  return most(parent - step, least(parent + step, target))
}

/** EIP-4844's `fake_exponential`, from a least fee of 1 wei. */
export function blobBaseFee(excessBlobGas: bigint, updateFraction: bigint): bigint {
  let sum = 0n
  for (let term = updateFraction, step = 1n; term > 0n; step++) {
    sum += term
    term = (term * excessBlobGas) / (updateFraction * step)
  }
  return sum / updateFraction
}
