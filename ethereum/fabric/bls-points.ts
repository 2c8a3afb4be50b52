import { PublicKey, Signature } from '@chainsafe/blst'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'

const FIELD_BYTES = 48
const WORD_BYTES = 32
/** Contracts have each coordinate's real part first, and the usual encoding has it last. */
const G2_ORDER = [1, 0, 3, 2]

function wordsOf(point: Uint8Array, order: readonly number[]): Hex[] {
  return order.flatMap((at) => {
    const padded = Buffer.alloc(2 * WORD_BYTES)
    padded.set(point.subarray(at * FIELD_BYTES, (at + 1) * FIELD_BYTES), 2 * WORD_BYTES - FIELD_BYTES)
    return [toHex(padded.subarray(0, WORD_BYTES)), toHex(padded.subarray(WORD_BYTES))]
  })
}

/**
 * A BLS public key as four words, or a signature as eight, which is how contracts take them (EIP-2537). Throws
 * `REQUEST_INVALID` for bytes that are not such a point.
 */
export function blsPointWords(point: Hex, kind: 'public key' | 'signature' = 'public key'): Hex[] {
  try {
    if (kind === 'signature') return wordsOf(Signature.fromHex(point).toBytes(false), G2_ORDER)
    return wordsOf(PublicKey.fromHex(point, true).toBytes(false), [0, 1])
  } catch {
    throw new CodedError('REQUEST_INVALID', `${point} is not a BLS ${kind}.`)
  }
}
