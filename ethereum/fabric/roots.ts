// What Fabric's parties sign: Keccak-256 of ABI-encoded parameters, as the object of Commit-Boost's signing root.
import { PublicKey, Signature, verify } from '@chainsafe/blst'
import type { Hex } from 'redoubt/module'
import { type AbiParameter, encodeAbiParameters } from 'viem'
import { fromHex, toHex } from '../../base/bytes.js'
import { commitBoostDomain, commitmentSigningRoot } from '../consensus/signing.js'
import { keccak } from '../execution/keccak.js'
import type { Chain } from '../forks/chains.js'
import { toBytes } from '../hex.js'
import { blsPointWords } from './bls-points.js'
import type { Constraints, Delegation, Seal } from './messages.js'

/** The Universal Registry Contract's `MessageType`. */
const TAGS = { registration: 1n, delegation: 2n, constraints: 4n } as const

const of = (...types: (string | AbiParameter)[]): AbiParameter[] =>
  types.map((type) => (typeof type === 'string' ? { type } : type))
const tuple = (suffix: '' | '[]', ...types: (string | AbiParameter)[]): AbiParameter => ({
  type: `tuple${suffix}`,
  components: of(...types),
})
const G1 = 'bytes32[4]'
const LAYOUTS = {
  registration: of('uint256', 'address'),
  delegation: of('uint256', tuple('', G1, G1, 'address', 'uint64', 'bytes')),
  constraints: of('uint256', tuple('', G1, G1, 'uint64', tuple('[]', 'uint64', 'bytes'), `${G1}[]`)),
}

const rootOf = (layout: keyof typeof LAYOUTS, ...values: unknown[]): Hex =>
  toHex(keccak(fromHex(encodeAbiParameters(LAYOUTS[layout], values))))

export const registrationRoot = (owner: Hex): Hex => rootOf('registration', TAGS.registration, owner)

export function delegationRoot({ proposer, delegate, committer, slot, metadata }: Delegation): Hex {
  return rootOf('delegation', TAGS.delegation, [
    blsPointWords(proposer),
    blsPointWords(delegate),
    committer,
    slot,
    metadata,
  ])
}

export function constraintsRoot({ proposer, delegate, slot, constraints, receivers }: Constraints): Hex {
  const list = constraints.map(({ type, payload }) => [type, payload])
  return rootOf('constraints', TAGS.constraints, [
    blsPointWords(proposer),
    blsPointWords(delegate),
    slot,
    list,
    receivers.map((key) => blsPointWords(key)),
  ])
}

/** What a reader of a slot's constraints signs. */
export const receiverRoot = (slot: number): Hex => toHex(keccak(toBytes(BigInt(slot), 8)))

/** What a key signs for one of Fabric's roots: Commit-Boost's signing root, under a nonce and a signing ID. */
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
