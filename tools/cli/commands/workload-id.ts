import { MAX_DOCUMENT_BYTES } from '../../../attestation/evidence.js'
import type { WorkloadIdOptions } from '../../../attestation/tdx/workload-id.js'
import { computeWorkloadIds } from '../../../attestation/workload-id.js'
import { readUserFile } from '../../../base/read-file.js'
import { type OutputFlags, print } from '../output/print.js'

export async function workloadId(file: string, flags: OutputFlags & WorkloadIdOptions): Promise<void> {
  const bytes = await readUserFile(file, 'quote or measurements file', MAX_DOCUMENT_BYTES)
  const workloadIds = computeWorkloadIds(bytes, { formula: flags.formula })
  print({ workloadIds }, flags, () => workloadIds)
}
