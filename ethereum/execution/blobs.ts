import { hash } from 'node:crypto'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../base/bytes.js'

export const BLOB_BYTES = 131_072
export const CELLS = 128

/** A transaction's blobs. Version 0 has one proof a blob, and version 1, from Osaka on, one for each of its 128 cells. */
export type BlobSidecar = {
  readonly version: 0 | 1
  readonly blobs: Uint8Array[]
  readonly commitments: Uint8Array[]
  readonly proofs: Uint8Array[]
}

export function versionedHash(commitment: Uint8Array): Hex {
  return toHex(hash('sha256', commitment, 'buffer').fill(1, 0, 1))
}
