import type { Hex } from 'redoubt/module'
import { fromHex } from '../../base/bytes.js'
import { bigIntToBytes } from '../hex.js'
import { pair, rootOf } from './signing.js'

/**
 * The fields of what a builder signs for a relay, in SSZ's order, each with its length in bytes. The type, the root, the
 * SSZ container and the signer's schema are all made from this table.
 */
export const BID_TRACE_FIELDS = {
  slot: { kind: 'uint', bytes: 8 },
  parentHash: { kind: 'bytes', bytes: 32 },
  blockHash: { kind: 'bytes', bytes: 32 },
  builderPubkey: { kind: 'bytes', bytes: 48 },
  proposerPubkey: { kind: 'bytes', bytes: 48 },
  proposerFeeRecipient: { kind: 'bytes', bytes: 20 },
  gasLimit: { kind: 'uint', bytes: 8 },
  gasUsed: { kind: 'uint', bytes: 8 },
  value: { kind: 'uint', bytes: 32 },
} as const

type Fields = typeof BID_TRACE_FIELDS

/** A bid trace whose bytes are held as `Bytes`. */
export type BidTraceOf<Bytes> = { [Name in keyof Fields]: Fields[Name]['kind'] extends 'uint' ? bigint : Bytes }

/** What a builder signs of a block that it submits. */
export type BidTrace = Readonly<BidTraceOf<Hex>>

const FIELD_NAMES = Object.keys(BID_TRACE_FIELDS) as (keyof Fields)[]
const WIDTH = 2 ** Math.ceil(Math.log2(FIELD_NAMES.length))

/** A bid trace's SSZ root, computed without the SSZ library. */
export function bidTraceRoot(trace: BidTrace): Uint8Array {
  const leaves = FIELD_NAMES.map((name) => {
    const value = trace[name]
    if (typeof value !== 'bigint') return rootOf(fromHex(value))
    const { bytes } = BID_TRACE_FIELDS[name]
    if (BigInt.asUintN(8 * bytes, value) !== value) throw new RangeError(`${name} does not fit in ${bytes} bytes.`)
    return bigIntToBytes(value, bytes).reverse()
  })
  const subtree = (first: number, width: number): Uint8Array =>
    width === 1
      ? (leaves[first] ?? new Uint8Array())
      : pair(subtree(first, width / 2), subtree(first + width / 2, width / 2))
  return subtree(0, WIDTH)
}
