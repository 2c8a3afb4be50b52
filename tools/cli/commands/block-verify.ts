import { BlockRefusal, type VerifiedBlock, verifyBlock, verifyBlocks } from 'redoubt/flashtestation'
import { MAX_DOCUMENT_BYTES } from '../../../attestation/evidence.js'
import { CodedError } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { untilSignal } from '../foreground/signals.js'
import { row } from '../output/describe.js'
import { type OutputFlags, print, reportFailure } from '../output/print.js'

type Flags = OutputFlags & {
  readonly rpcUrl: string
  readonly block: string
  readonly follow?: boolean
  readonly workloadId?: string[]
  readonly measurements?: string
  readonly policyAddress?: string
}

function show(verdict: VerifiedBlock | BlockRefusal, flags: Flags): void {
  if (verdict instanceof BlockRefusal) {
    reportFailure(verdict, flags.json, verdict.block)
    process.exitCode = 2
    return
  }
  const { number, hash, workloadId, builder, commitHash, contentHashEncoding, uncovered } = verdict
  print(verdict, flags, () => [
    `Block ${number} (${hash}) was built by this workload.`,
    row('Workload ID', workloadId),
    row('Commit', commitHash),
    row('Enclave key', builder),
    row('Content hash', `recomputed, in the ${contentHashEncoding} encoding`),
    row('Not covered', uncovered.join(', ') || 'nothing'),
  ])
}

/** Exits with 2 if any block is refused. */
export async function blockVerify(flags: Flags): Promise<void> {
  const { rpcUrl, workloadId, policyAddress, follow } = flags
  const measurements =
    flags.measurements && (await readUserFile(flags.measurements, 'measurements file', MAX_DOCUMENT_BYTES))
  const options = { rpcUrl, workloadId, policyAddress, measurements }
  const [from = '', to] = flags.block.split('..')
  if (follow && to !== undefined) throw new CodedError('USAGE', '--follow goes on from one block, and takes no range.')
  if (!follow && to === undefined) {
    return show(
      await verifyBlock(from, options).catch((error) =>
        error instanceof BlockRefusal ? error : Promise.reject(error),
      ),
      flags,
    )
  }
  for await (const verdict of verifyBlocks({ ...options, from, to, signal: follow ? untilSignal() : undefined }))
    show(verdict, flags)
}
