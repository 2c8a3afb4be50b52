import { PublicKey, Signature, verify } from '@chainsafe/blst'
import type { Hex } from 'redoubt/module'
import { type AbiParameter, encodeAbiParameters } from 'viem'
import { fromHex, toHex } from '../../base/bytes.js'
import { commitBoostSigningRoot, signingDomain } from '../consensus/signing.js'
import { keccak } from '../execution/keccak.js'
import type { Chain } from '../forks/chains.js'
import { bigIntToBytes } from '../hex.js'
import { blsPointWords } from './bls-points.js'
import type { Constraints, Delegation, FabricSignature } from './messages.js'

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

/**
 * What Fabric's parties sign. Each message's root is the Keccak-256 of its ABI encoding, and `signing` turns that into
 * what a key signs.
 *
 * @example
 * const objectRoot = fabricRoots.receiver(1000)
 * const root = fabricRoots.signing(chainSchema.parse('hoodi'), objectRoot, { nonce: 1n, signingId: ZERO_HASH })
 */
export const fabricRoots = {
  /** A validator's registration with the Universal Registry Contract, for its `owner`. */
  registration: (owner: Hex): Hex => rootOf('registration', TAGS.registration, owner),

  delegation({ proposer, delegate, committer, slot, metadata }: Delegation): Hex {
    const fields = [blsPointWords(proposer), blsPointWords(delegate), committer, slot, metadata]
    return rootOf('delegation', TAGS.delegation, fields)
  },

  constraints({ proposer, delegate, slot, constraints, receivers }: Constraints): Hex {
    const list = constraints.map(({ type, payload }) => [type, payload])
    const readers = receivers.map((key) => blsPointWords(key))
    const fields = [blsPointWords(proposer), blsPointWords(delegate), slot, list, readers]
    return rootOf('constraints', TAGS.constraints, fields)
  },

  /** What a reader of a slot's constraints signs. */
  receiver: (slot: number): Hex => toHex(keccak(bigIntToBytes(BigInt(slot), 8))),

  /** Commit-Boost's signing root of one of the others, under a nonce and a signing ID. */
  signing(chain: Chain, objectRoot: Hex, { nonce, signingId }: Omit<FabricSignature, 'signature'>): Buffer {
    return commitBoostSigningRoot(
      { objectRoot: fromHex(objectRoot), signingId: fromHex(signingId), nonce, chainId: chain.id },
      signingDomain(chain, 'commit-boost'),
    )
  },
}

export function isSealedBy(pubkey: Hex, chain: Chain, objectRoot: Hex, seal: FabricSignature): boolean {
  try {
    return verify(
      fabricRoots.signing(chain, objectRoot, seal),
      PublicKey.fromHex(pubkey, true),
      Signature.fromHex(seal.signature, true),
    )
  } catch {
    return false
  }
}
