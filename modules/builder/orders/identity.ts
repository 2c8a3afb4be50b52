// A bundle's hash and UUID, as Flashbots' go-utils and rbuilder compute them.
import { hash } from 'node:crypto'
import { keccak } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from 'redoubt/module'

const NO_MAX_TIMESTAMP = 2n ** 64n - 1n

export type BundleTerms = {
  readonly version: 'v1' | 'v2'
  readonly bundleHash: Hex
  readonly blockNumber: bigint
  readonly minTimestamp: bigint | undefined
  readonly maxTimestamp: bigint | undefined
  readonly reverting: readonly Hex[]
  readonly dropping: readonly Hex[]
  readonly refund: { readonly percent: number; readonly recipient: Hex; readonly hash: Hex } | undefined
}

export function bundleHashOf(transactionHashes: readonly Hex[]): Hex {
  return toHex(keccak(...transactionHashes.map(fromHex)))
}

function leb128(value: bigint | number): Buffer {
  const bytes: number[] = []
  let rest = BigInt(value)
  for (; rest >= 0x80n; rest >>= 7n) bytes.push(Number(rest & 0x7fn) | 0x80)
  return Buffer.from([...bytes, Number(rest)])
}

export function bundleUuid(terms: BundleTerms): string {
  const {
    version,
    blockNumber,
    minTimestamp = 0n,
    maxTimestamp = NO_MAX_TIMESTAMP,
    reverting,
    dropping,
    refund,
  } = terms
  const numbers =
    version === 'v1' ? [2n * blockNumber] : [blockNumber, minTimestamp, maxTimestamp, reverting.length, dropping.length]
  const hashes = [terms.bundleHash, ...reverting.toSorted(), ...dropping.toSorted()]
  const refunded = refund ? [Buffer.of(refund.percent), fromHex(refund.recipient), leb128(1), fromHex(refund.hash)] : []
  const bytes = hash(
    'sha256',
    Buffer.concat([Buffer.alloc(16), ...numbers.map(leb128), ...hashes.map(fromHex), ...refunded]),
    'buffer',
  )
  bytes[6] = (bytes.readUInt8(6) & 0x0f) | 0x50
  bytes[8] = (bytes.readUInt8(8) & 0x3f) | 0x80
  return bytes.toString('hex', 0, 16).replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
}
