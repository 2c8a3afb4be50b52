// Signing roots as the consensus specification and Commit-Boost compute them. Every container here has a power of two
// of fixed-size fields, so its SSZ root is a few SHA-256 calls.
import { hash } from 'node:crypto'
import type { Chain } from './chains.js'
import { fromHex } from './hex.js'

const CHUNK_BYTES = 32
const COMMIT_BOOST_DOMAIN_TYPE = Buffer.from('6d6d6f43', 'hex')

/** The root of two chunks. A shorter value is padded with zeros, as SSZ packs it. */
function pair(left: Uint8Array, right: Uint8Array): Buffer {
  const chunks = Buffer.alloc(2 * CHUNK_BYTES)
  chunks.set(left)
  chunks.set(right, CHUNK_BYTES)
  return hash('sha256', chunks, 'buffer')
}

function uint64(value: bigint): Buffer {
  const bytes = Buffer.alloc(8)
  bytes.writeBigUInt64LE(value)
  return bytes
}

/** `compute_domain` with the genesis fork version and a zero validators root, so it never changes at a fork. */
export function commitBoostDomain(chain: Chain): Buffer {
  const forkDataRoot = pair(fromHex(chain.genesisForkVersion), new Uint8Array())
  return Buffer.concat([COMMIT_BOOST_DOMAIN_TYPE, forkDataRoot], CHUNK_BYTES)
}

export type Commitment = {
  readonly objectRoot: Uint8Array
  readonly signingId: Uint8Array
  readonly nonce: bigint
  readonly chainId: bigint
}

/** The root of Commit-Boost's `PropCommitSigningInfo`, under its domain. */
export function commitmentSigningRoot(
  { objectRoot, signingId, nonce, chainId }: Commitment,
  domain: Uint8Array,
): Buffer {
  return pair(pair(pair(objectRoot, signingId), pair(uint64(nonce), uint64(chainId))), domain)
}
