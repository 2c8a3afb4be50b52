// What Fabric's parties sign: Keccak-256 of ABI-encoded parameters, as the object of Commit-Boost's signing root.
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import { CodedError, type Hex } from 'redoubt/module'
import { type AbiParameter, encodeAbiParameters } from 'viem'
import { fromHex, toHex } from '../../base/bytes.js'
import { commitBoostDomain, commitmentSigningRoot } from '../consensus/signing.js'
import { keccak } from '../execution/keccak.js'
import type { Chain } from '../forks/chains.js'
import { toBytes } from '../hex.js'
import type { Commitment, CommitmentRequest, Constraints, Delegation, Seal } from './messages.js'

const FIELD_BYTES = 48
/** The Universal Registry Contract's `MessageType`. */
const TAGS = { registration: 1n, delegation: 2n, commitment: 3n, constraints: 4n } as const

const of = (...types: (string | AbiParameter)[]): AbiParameter[] =>
  types.map((type) => (typeof type === 'string' ? { type } : type))
const tuple = (suffix: '' | '[]', ...types: (string | AbiParameter)[]): AbiParameter => ({
  type: `tuple${suffix}`,
  components: of(...types),
})
const G1 = 'bytes32[4]'
const LAYOUTS = {
  request: of(tuple('', 'uint64', 'bytes', 'address')),
  registration: of('uint256', 'address'),
  delegation: of('uint256', tuple('', G1, G1, 'address', 'uint64', 'bytes')),
  commitment: of('uint256', tuple('', 'uint64', 'bytes', 'bytes32', 'address')),
  constraints: of('uint256', tuple('', G1, G1, 'uint64', tuple('[]', 'uint64', 'bytes'), `${G1}[]`)),
}

const rootOf = (layout: keyof typeof LAYOUTS, ...values: unknown[]): Hex =>
  toHex(keccak(fromHex(encodeAbiParameters(LAYOUTS[layout], values))))

/** An uncompressed point as EIP-2537 has it: each coordinate in two words. `order` picks the coordinates. */
export function wordsOf(point: Uint8Array, order: readonly number[]): Hex[] {
  return order.flatMap((at) => {
    const padded = Buffer.concat([
      Buffer.alloc(64 - FIELD_BYTES),
      point.subarray(at * FIELD_BYTES, (at + 1) * FIELD_BYTES),
    ])
    return [toHex(padded.subarray(0, 32)), toHex(padded.subarray(32))]
  })
}

export function g1Of(pubkey: Hex): Hex[] {
  try {
    return wordsOf(PublicKey.fromHex(pubkey, true).toBytes(false), [0, 1])
  } catch {
    throw new CodedError('REQUEST_INVALID', `${pubkey} is not a BLS public key.`)
  }
}

export const requestHash = ({ type, payload, slasher }: CommitmentRequest): Hex =>
  rootOf('request', [type, payload, slasher])

export const registrationRoot = (owner: Hex): Hex => rootOf('registration', TAGS.registration, owner)

export function delegationRoot({ proposer, delegate, committer, slot, metadata }: Delegation): Hex {
  return rootOf('delegation', TAGS.delegation, [g1Of(proposer), g1Of(delegate), committer, slot, metadata])
}

export function commitmentRoot({ type, payload, requestHash, slasher }: Commitment): Hex {
  return rootOf('commitment', TAGS.commitment, [type, payload, requestHash, slasher])
}

export function constraintsRoot({ proposer, delegate, slot, constraints, receivers }: Constraints): Hex {
  const list = constraints.map(({ type, payload }) => [type, payload])
  return rootOf('constraints', TAGS.constraints, [g1Of(proposer), g1Of(delegate), slot, list, receivers.map(g1Of)])
}

/** What a reader of a slot's constraints signs. */
export const receiverRoot = (slot: number): Hex => toHex(keccak(toBytes(BigInt(slot), 8)))

export function signingRootOf(chain: Chain, objectRoot: Hex, { nonce, signingId }: Omit<Seal, 'signature'>): Buffer {
  return commitmentSigningRoot(
    { objectRoot: fromHex(objectRoot), signingId: fromHex(signingId), nonce, chainId: chain.id },
    commitBoostDomain(chain),
  )
}

export function isSealedBy(pubkey: Hex, chain: Chain, objectRoot: Hex, seal: Seal): boolean {
  try {
    return verify(
      signingRootOf(chain, objectRoot, seal),
      PublicKey.fromHex(pubkey, true),
      Signature.fromHex(seal.signature, true),
    )
  } catch {
    return false
  }
}
