// Whether a bid may win. The checks come in three steps, from the cheapest to the dearest.

import { type PublicKey, Signature, verify } from '@chainsafe/blst'
import type { BuilderFork, SignedBid, SlotConstraints } from 'redoubt/ethereum'
import { constraintProofProblem, constraintProofsSchema, signingRoot, ZERO_HASH } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import { toHex } from 'redoubt/module'
import type { Attributes } from '../beacon-node.js'
import { LIMITS } from '../limits.js'
import type { DropReason } from '../records.js'

const NO_TRANSACTIONS_ROOT = '0x7ffe241ea60187fdb0187bfa22de35d1f9bed7ab061d9401fd47e34a54fbede1'
const GAS_LIMIT_STEP = 1024
const LEAST_GAS_LIMIT = 5000

export type Bid = {
  readonly fork: BuilderFork
  readonly signed: SignedBid
  readonly blockHash: Hex
  readonly bytes: number
  /** As the relay wrote them. They are read only if the bid leads. */
  readonly proofs?: unknown
}
export type Drop = { readonly reason: DropReason; readonly detail?: string | undefined }

export type Expected = {
  readonly parentHash: Hex
  /** Undefined if the chain's clock is not known. */
  readonly timestamp: number | undefined
  readonly pubkey: Hex | undefined
  readonly minimum: bigint
}

export type ParentBlock = { readonly number: number; readonly gasLimit: number }
export type References = { parent?: ParentBlock | undefined; beacon?: Attributes | undefined }

function differs<Value>(reason: DropReason, found: Value, expected: Value | undefined): Drop | undefined {
  return expected === undefined || found === expected ? undefined : { reason, detail: `${found}; expected ${expected}` }
}

export function checkSize(bytes: number, msLeft: number): Drop | undefined {
  if (bytes <= LIMITS.largeBidBytes || bytes <= msLeft * LIMITS.bidBytesAMs) return undefined
  return { reason: 'too-large', detail: `${bytes} bytes cannot be checked in the ${msLeft} ms that are left` }
}

export function checkAgainstRequest({ signed, blockHash }: Bid, expected: Expected): Drop | undefined {
  const { header, value, pubkey } = signed.message
  if (blockHash === ZERO_HASH) return { reason: 'block-hash', detail: 'it is zero' }
  const mismatch =
    differs('parent-hash', toHex(header.parentHash), expected.parentHash) ??
    differs('timestamp', header.timestamp, expected.timestamp) ??
    differs('pubkey', toHex(pubkey), expected.pubkey)
  if (mismatch) return mismatch
  if (toHex(header.transactionsRoot) === NO_TRANSACTIONS_ROOT) return { reason: 'empty-block' }
  if (value === 0n) return { reason: 'zero-value' }
  return value < expected.minimum
    ? { reason: 'below-minimum', detail: `the minimum is ${expected.minimum} wei` }
    : undefined
}

export function checkAgainstNodes({ signed }: Bid, { parent, beacon }: References): Drop | undefined {
  const { blockNumber, gasLimit, prevRandao, withdrawalsRoot } = signed.message.header
  const step = parent && Math.floor(parent.gasLimit / GAS_LIMIT_STEP)
  if (parent && (Math.abs(gasLimit - parent.gasLimit) >= Number(step) || gasLimit < LEAST_GAS_LIMIT)) {
    return { reason: 'gas-limit', detail: `${gasLimit}; the parent's is ${parent.gasLimit}` }
  }
  return (
    (parent && differs('block-number', blockNumber, parent.number + 1)) ??
    (beacon && differs('prev-randao', toHex(prevRandao), beacon.prevRandao)) ??
    (beacon && differs('withdrawals-root', toHex(withdrawalsRoot), beacon.withdrawalsRoot))
  )
}

export function isSignedBy({ fork, signed }: Bid, key: PublicKey, domain: Uint8Array): boolean {
  try {
    const root = signingRoot(fork.bid.hashTreeRoot(signed.message), domain)
    return verify(root, key, Signature.fromBytes(signed.signature), false, true)
  } catch {
    return false
  }
}

export function checkProofs({ signed, proofs }: Bid, { demands, problem }: SlotConstraints): Drop | undefined {
  const detail =
    problem ??
    constraintProofProblem(
      signed.message.header.transactionsRoot,
      demands,
      constraintProofsSchema.safeParse(proofs).data,
    )
  return detail === undefined ? undefined : { reason: 'proof', detail }
}
