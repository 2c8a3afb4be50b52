// The published interface of the registry and the policy, as far as this code uses it.
import type { Hex } from 'redoubt/module'
import { encodeAbiParameters, encodeFunctionData, keccak256, parseAbi, parseAbiParameters } from 'viem'

export const PROOF_VERSION = 1

export const registryAbi = parseAbi([
  'function initialize(address owner, address verifier)',
  'function permitRegisterTEEService(bytes rawQuote, bytes extendedRegistrationData, uint256 nonce, uint256 deadline, bytes signature) payable',
  'function getRegistrationStatus(address tee) view returns (bool isValid, bytes32 quoteHash)',
  'function invalidateAttestation(address tee) payable',
  'function nonces(address tee) view returns (uint256)',
])

export const policyAbi = parseAbi([
  'function initialize(address owner, address registry)',
  'function permitVerifyBlockBuilderProof(uint8 version, bytes32 blockContentHash, uint256 nonce, bytes signature)',
  'function addWorkloadToPolicy(bytes32 workloadId, string commitHash, string[] sourceLocators)',
  'function isAllowedPolicy(address tee) view returns (bool allowed, bytes32 workloadId)',
  'function nonces(address tee) view returns (uint256)',
  'function registry() view returns (address)',
  'event BlockBuilderProofVerified(address caller, bytes32 workloadId, uint8 version, bytes32 blockContentHash, string commitHash)',
])

/** Call data for a proxy's creation. `next` is the registry's verifier, or the policy's registry. */
export function initializing(abi: typeof registryAbi | typeof policyAbi, owner: Hex, next: Hex): Hex {
  return encodeFunctionData({ abi, functionName: 'initialize', args: [owner, next] })
}

export type Deployment = { readonly chainId: bigint; readonly verifyingContract: Hex }

const fields = (list: string) => [...parseAbiParameters(list as 'bytes name')]

/** EIP-712 data for `permitRegisterTEEService`. */
export function registrationPermit(
  at: Deployment,
  message: { rawQuote: Hex; extendedRegistrationData: Hex; nonce: bigint; deadline: bigint },
) {
  const types = {
    RegisterTEEService: fields('bytes rawQuote, bytes extendedRegistrationData, uint256 nonce, uint256 deadline'),
  }
  return {
    domain: { name: 'FlashtestationRegistry', version: '1', ...at },
    types,
    primaryType: 'RegisterTEEService',
    message,
  } as Permit
}

/** EIP-712 data for `permitVerifyBlockBuilderProof`. */
export function proofPermit(at: Deployment, message: { version: number; blockContentHash: Hex; nonce: bigint }) {
  const types = { VerifyBlockBuilderProof: fields('uint8 version, bytes32 blockContentHash, uint256 nonce') }
  return {
    domain: { name: 'BlockBuilderPolicy', version: '1', ...at },
    types,
    primaryType: 'VerifyBlockBuilderProof',
    message,
  } as Permit
}

export type Permit = {
  readonly domain: Deployment & { readonly name: string; readonly version: string }
  readonly types: Record<string, { name: string; type: string }[]>
  readonly primaryType: string
  readonly message: Record<string, unknown>
}

/** `flat` is the specification's. `tuple` is op-rbuilder's, which has one more word in front. */
export const CONTENT_HASH_ENCODINGS = ['flat', 'tuple'] as const
export type ContentHashEncoding = (typeof CONTENT_HASH_ENCODINGS)[number]

export type BlockContent = {
  readonly parentHash: Hex
  readonly number: bigint
  readonly timestamp: bigint
  readonly transactionHashes: readonly Hex[]
}

/**
 * What a block's proof signs.
 *
 * @example
 * blockContentHash({ parentHash, number, timestamp, transactionHashes }, 'flat')
 */
export function blockContentHash(
  { parentHash, number, timestamp, transactionHashes }: BlockContent,
  encoding: ContentHashEncoding = 'flat',
): Hex {
  const flat = encodeAbiParameters(parseAbiParameters('bytes32, uint256, uint256, bytes32[]'), [
    parentHash,
    number,
    timestamp,
    transactionHashes,
  ])
  return keccak256(encoding === 'flat' ? flat : `0x${'20'.padStart(64, '0')}${flat.slice(2)}`)
}
