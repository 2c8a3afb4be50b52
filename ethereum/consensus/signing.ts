// Signing roots as the consensus specification and Commit-Boost compute them. Every container here has only
// fixed-size fields, so its SSZ root is a few SHA-256 calls.
import { hash } from 'node:crypto'
import type { Hex } from 'redoubt/module'
import { fromHex } from '../../base/bytes.js'
import type { Network } from '../forks/chains.js'

const CHUNK_BYTES = 32
const COMMIT_BOOST_DOMAIN_TYPE = Buffer.from('6d6d6f43', 'hex')
const BUILDER_DOMAIN_TYPE = Buffer.from('00000001', 'hex')
const chunks = new Uint8Array(2 * CHUNK_BYTES)

/** The root of two chunks. A shorter value is padded with zeros, as SSZ packs it. */
function pair(left: Uint8Array, right: Uint8Array): Buffer {
  chunks.fill(0).set(left)
  chunks.set(right, CHUNK_BYTES)
  return hash('sha256', chunks, 'buffer')
}

function uint64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}

/** `compute_domain` with the genesis fork version and a zero validators root, so it never changes at a fork. */
function genesisDomain(type: Uint8Array, { genesisForkVersion }: Network): Buffer {
  return Buffer.concat([type, pair(fromHex(genesisForkVersion), new Uint8Array())], CHUNK_BYTES)
}

export function commitBoostDomain(chain: Network): Buffer {
  return genesisDomain(COMMIT_BOOST_DOMAIN_TYPE, chain)
}

/** For bids, registrations and bid traces. */
export function builderDomain(chain: Network): Buffer {
  return genesisDomain(BUILDER_DOMAIN_TYPE, chain)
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
function rootOf(bytes: Uint8Array): Uint8Array {
  return bytes.length > CHUNK_BYTES ? pair(bytes.subarray(0, CHUNK_BYTES), bytes.subarray(CHUNK_BYTES)) : bytes
}

/** The root of Commit-Boost's `ProxyDelegation`. The proxy is a BLS public key or an address. */
export function proxyDelegationRoot(delegator: Uint8Array, proxy: Uint8Array): Buffer {
  return pair(rootOf(delegator), rootOf(proxy))
}

/** What a builder signs of a block that it submits. */
export type BidTrace = {
  readonly slot: bigint
  readonly parentHash: Hex
  readonly blockHash: Hex
  readonly builderPubkey: Hex
  readonly proposerPubkey: Hex
  readonly proposerFeeRecipient: Hex
  readonly gasLimit: bigint
  readonly gasUsed: bigint
  readonly value: bigint
}

export function bidTraceRoot(trace: BidTrace): Uint8Array {
  const { parentHash, blockHash, builderPubkey, proposerPubkey, proposerFeeRecipient } = trace
  const fields = [
    uint64(trace.slot),
    ...[parentHash, blockHash, builderPubkey, proposerPubkey, proposerFeeRecipient].map((hex) => rootOf(fromHex(hex))),
    ...[trace.gasLimit, trace.gasUsed].map(uint64),
    Buffer.from(trace.value.toString(16).padStart(2 * CHUNK_BYTES, '0'), 'hex').reverse(),
  ]
  const subtree = (first: number, width: number): Uint8Array =>
    width === 1
      ? (fields[first] ?? new Uint8Array())
      : pair(subtree(first, width / 2), subtree(first + width / 2, width / 2))
  return subtree(0, 16)
}

/** `compute_signing_root`: what a key signs. */
export function signingRoot(objectRoot: Uint8Array, domain: Uint8Array): Buffer {
  return pair(objectRoot, domain)
}

export function commitmentSigningRoot(commitment: Commitment, domain: Uint8Array): Buffer {
  return signingRoot(commitmentRoot(commitment), domain)
}
