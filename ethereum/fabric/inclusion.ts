// The payloads of inclusion, which a commitment and its constraint share.
import { RLP } from '@ethereumjs/rlp'
import type { Hex } from 'redoubt/module'
import { fromHex, toHex } from '../../base/bytes.js'
import { bigIntToBytes, bytesToBigInt } from '../hex.js'
import type { Constraint } from './messages.js'

/**
 * The types of commitment and constraint that promise inclusion. `anywhere` is Fabric's: `(uint64 slot, bytes signed_tx)`.
 * `atIndex` is our own, and adds `uint64 index`.
 */
export const INCLUSION_TYPE = { anywhere: 1, atIndex: 2 } as const
export const INCLUSION_TYPES: readonly number[] = Object.values(INCLUSION_TYPE)

const WORD = 32
const BLOB_TYPE = 3

export type Inclusion = {
  readonly slot: number
  /** As its sender gave it: a blob transaction has its sidecar. */
  readonly signedTransaction: Uint8Array
  readonly index?: number | undefined
}

function encode({ slot, signedTransaction, index }: Inclusion): Buffer {
  const fields = index === undefined ? [slot, 2 * WORD] : [slot, 3 * WORD, index]
  const words = [WORD, ...fields, signedTransaction.length].map((value) => bigIntToBytes(BigInt(value), WORD))
  return Buffer.concat(
    [...words, signedTransaction],
    WORD * (words.length + Math.ceil(signedTransaction.length / WORD)),
  )
}

/** The type and payload that ask for a transaction to be in a slot, and at an `index` if one is given. */
export function writeInclusion(inclusion: Inclusion): { type: number; payload: Hex } {
  return {
    type: inclusion.index === undefined ? INCLUSION_TYPE.anywhere : INCLUSION_TYPE.atIndex,
    payload: toHex(encode(inclusion)),
  }
}

/** The reverse of `writeInclusion`. Only the one encoding is read, so that a contract cannot read the same bytes otherwise. */
export function readInclusion({ type, payload }: Constraint): Inclusion {
  if (!INCLUSION_TYPES.includes(type))
    throw new Error(`the type ${type} is not one of inclusion, ${INCLUSION_TYPES.join(' or ')}`)
  const bytes = fromHex(payload)
  const word = (at: number): number => Number(bytesToBigInt(bytes.subarray(at * WORD, (at + 1) * WORD)))
  const lengthAt = type === INCLUSION_TYPE.anywhere ? 3 : 4
  const start = (lengthAt + 1) * WORD
  const inclusion = {
    slot: word(1),
    signedTransaction: bytes.subarray(start, start + word(lengthAt)),
    index: lengthAt === 4 ? word(3) : undefined,
  }
  if (Number.isSafeInteger(inclusion.slot + (inclusion.index ?? 0)) && encode(inclusion).equals(bytes)) return inclusion
  throw new Error(
    `the payload is not the ABI encoding of (uint64 slot, bytes signed_tx${lengthAt === 4 ? ', uint64 index' : ''})`,
  )
}

/** As it stands in a block. */
export function withoutSidecar(transaction: Uint8Array): Uint8Array {
  const [first] = transaction[0] === BLOB_TYPE ? RLP.decode(transaction.subarray(1)) : []
  return Array.isArray(first) ? Buffer.concat([transaction.subarray(0, 1), RLP.encode(first)]) : transaction
}
