// Signing roots as the consensus specification and Commit-Boost compute them. Every container here has only
// fixed-size fields, so its SSZ root is a few SHA-256 calls.
import { hash } from 'node:crypto'
import { fromHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { chainName, type PartialChain } from '../forks/chains.js'
import type { ForkName } from '../forks/forks.js'

const CHUNK_BYTES = 32
const chunks = new Uint8Array(2 * CHUNK_BYTES)

/** The root of two chunks. A shorter value is padded with zeros, as SSZ packs it. */
export function pair(left: Uint8Array, right: Uint8Array): Buffer {
  chunks.fill(0).set(left)
  chunks.set(right, CHUNK_BYTES)
  return hash('sha256', chunks, 'buffer')
}

function uint64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}

/** These take the genesis fork version and a zero validators root, so they never change at a fork. */
const GENESIS_DOMAIN_TYPES = {
  'commit-boost': '0x6d6d6f43',
  builder: '0x00000001',
  'request-auth': '0x0b000001',
  'builder-deposit': '0x0e000000',
} as const

const FORK_DOMAIN_TYPES = {
  'beacon-proposer': '0x00000000',
  'staked-builder': '0x0b000000',
  'proposer-preferences': '0x0d000000',
} as const

const DOMAIN_TYPES = { ...GENESIS_DOMAIN_TYPES, ...FORK_DOMAIN_TYPES }

/**
 * The consensus specification's `compute_domain`. `builder` is for the Builder API's bids, registrations and bid traces,
 * and `staked-builder` for Gloas's bids and envelopes. A domain that changes at each fork needs the fork, and throws
 * `SETTINGS_INVALID` on a custom chain that lacks that fork's version or the genesis validators root.
 *
 * @example
 * const chain = chainSchema.parse('sepolia')
 * const forRegistrations = signingDomain(chain, 'builder')
 * const forBlocks = signingDomain(chain, 'beacon-proposer', 'fulu')
 */
export function signingDomain(chain: PartialChain, kind: keyof typeof GENESIS_DOMAIN_TYPES): Buffer
export function signingDomain(chain: PartialChain, kind: keyof typeof FORK_DOMAIN_TYPES, fork: ForkName): Buffer
export function signingDomain(chain: PartialChain, kind: keyof typeof DOMAIN_TYPES, fork?: ForkName): Buffer {
  const isOfFork = kind in FORK_DOMAIN_TYPES
  const version = isOfFork ? fork && chain.forkVersions[fork] : chain.genesisForkVersion
  const validatorsRoot = isOfFork ? chain.genesisValidatorsRoot : '0x'
  if (!version || !validatorsRoot) {
    const missing = version ? 'genesis_validators_root' : `${fork}_fork_version`
    throw new CodedError(
      'SETTINGS_INVALID',
      `The ${kind} domain needs ${missing}, which ${chainName(chain)} lacks. Give it in the chain's table.`,
    )
  }
  return Buffer.concat([fromHex(DOMAIN_TYPES[kind]), pair(fromHex(version), fromHex(validatorsRoot))], CHUNK_BYTES)
}

export type Commitment = {
  readonly objectRoot: Uint8Array
  readonly signingId: Uint8Array
  readonly nonce: bigint
  readonly chainId: bigint
}

/** The root of Commit-Boost's `PropCommitSigningInfo`. */
export function commitmentRoot({ objectRoot, signingId, nonce, chainId }: Commitment): Buffer {
  return pair(pair(objectRoot, signingId), pair(uint64(nonce), uint64(chainId)))
}

/** For a value of up to two chunks. */
export function rootOf(bytes: Uint8Array): Uint8Array {
  return bytes.length > CHUNK_BYTES ? pair(bytes.subarray(0, CHUNK_BYTES), bytes.subarray(CHUNK_BYTES)) : bytes
}

/** The root of Commit-Boost's `ProxyDelegation`. The proxy is a BLS public key or an address. */
export function proxyDelegationRoot(delegator: Uint8Array, proxy: Uint8Array): Buffer {
  return pair(rootOf(delegator), rootOf(proxy))
}

/**
 * `compute_signing_root`: what a key signs for an object in a domain.
 *
 * @example
 * const root = signingRoot(new Uint8Array(32), signingDomain(chainSchema.parse('mainnet'), 'builder'))
 */
export function signingRoot(objectRoot: Uint8Array, domain: Uint8Array): Buffer {
  return pair(objectRoot, domain)
}

/** What a key signs for a request to Commit-Boost's signer. The `domain` is the chain's `commit-boost`. */
export function commitBoostSigningRoot(commitment: Commitment, domain: Uint8Array): Buffer {
  return signingRoot(commitmentRoot(commitment), domain)
}
