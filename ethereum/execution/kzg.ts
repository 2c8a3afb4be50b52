// Blob sidecars. Prague's have one proof a blob (version 0), and Osaka's one for each of its 128 cells (version 1).
import { hash } from 'node:crypto'
import kzg from '@crate-crypto/node-eth-kzg'
import type { Hex } from 'redoubt/module'
import { toHex } from '../../base/bytes.js'

export const BLOB_BYTES = 131_072
export const CELLS = 128

export type Sidecar = {
  readonly version: 0 | 1
  readonly blobs: Uint8Array[]
  readonly commitments: Uint8Array[]
  readonly proofs: Uint8Array[]
}

let loaded: kzg.DasContextJs | undefined

/** Loading the trusted setup takes about a second, so it waits for the first blob. */
export function kzgContext(): kzg.DasContextJs {
  loaded ??= kzg.DasContextJs.create({ usePrecomp: false })
  return loaded
}

export function versionedHash(commitment: Uint8Array): Hex {
  return toHex(hash('sha256', commitment, 'buffer').fill(1, 0, 1))
}

/** The sidecar with proofs of `version`. Undefined if its own proofs do not hold. */
export async function checkSidecar(sidecar: Sidecar, version: Sidecar['version']): Promise<Sidecar | undefined> {
  if (!(await holds(sidecar).catch(() => false))) return undefined
  if (sidecar.version === version) return sidecar
  const proofs: Uint8Array[] = []
  for (const [at, blob] of sidecar.blobs.entries()) {
    if (version === 1) proofs.push(...(await kzgContext().asyncComputeCellsAndKzgProofs(blob)).proofs)
    else proofs.push(await kzgContext().asyncComputeBlobKzgProof(blob, sidecar.commitments[at] as Uint8Array))
  }
  return { ...sidecar, version, proofs }
}

async function holds({ version, blobs, commitments, proofs }: Sidecar): Promise<boolean> {
  const context = kzgContext()
  if (version === 0) return context.asyncVerifyBlobKzgProofBatch(blobs, commitments, proofs)
  const cells = (await Promise.all(blobs.map((blob) => context.asyncComputeCells(blob)))).flat()
  const owners = commitments.flatMap((commitment) => Array<Uint8Array>(CELLS).fill(commitment))
  return context.asyncVerifyCellKzgProofBatch(
    owners,
    cells.map((_, at) => at % CELLS),
    cells,
    proofs,
  )
}
