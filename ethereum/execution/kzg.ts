// KZG proofs, in native code.
import kzg from '@crate-crypto/node-eth-kzg'
import { type BlobSidecar, CELLS } from './blobs.js'

let loaded: kzg.DasContextJs | undefined

/** Loading the trusted setup takes about a second, so it waits for the first blob. */
export function kzgContext(): kzg.DasContextJs {
  loaded ??= kzg.DasContextJs.create({ usePrecomp: false })
  return loaded
}

/** Whether a proof shows that the committed polynomial is `y` at `z`, as EIP-4844's precompile asks. */
export function verifyKzgProof(commitment: Uint8Array, z: Uint8Array, y: Uint8Array, proof: Uint8Array): boolean {
  return kzgContext().verifyKzgProof(commitment, z, y, proof)
}

/** The sidecar with proofs of `version`. Undefined if its own proofs do not hold. */
export async function checkBlobSidecar(
  sidecar: BlobSidecar,
  version: BlobSidecar['version'],
): Promise<BlobSidecar | undefined> {
  if (!(await holds(sidecar).catch(() => false))) return undefined
  if (sidecar.version === version) return sidecar
  const proofs: Uint8Array[] = []
  for (const [at, blob] of sidecar.blobs.entries()) {
    if (version === 1) proofs.push(...(await kzgContext().asyncComputeCellsAndKzgProofs(blob)).proofs)
    else proofs.push(await kzgContext().asyncComputeBlobKzgProof(blob, sidecar.commitments[at] as Uint8Array))
  }
  return { ...sidecar, version, proofs }
}

async function holds({ version, blobs, commitments, proofs }: BlobSidecar): Promise<boolean> {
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
