import { CodedError } from '../attestation/coded-error.js'
import { computeWorkloadIds } from '../attestation/workload-id.js'
import { inspectManifest } from '../index.js'
import { describeModules, row } from './describe.js'
import { readJsonObject } from './json-file.js'
import { type OutputFlags, print } from './output.js'

type Flags = OutputFlags & { readonly platform?: string; readonly measurements?: string; readonly sandbox: boolean }

export async function inspect(manifest: string, flags: Flags): Promise<void> {
  const { measurements, platform = measurements ? 'tdx' : 'sim-tdx' } = flags
  if (platform !== 'tdx' && (platform !== 'sim-tdx' || measurements)) {
    throw new CodedError('OPTION_INVALID', 'Give --platform sim-tdx, or --platform tdx with or without --measurements.')
  }
  const inspection = await inspectManifest(manifest, { sandbox: flags.sandbox })
  const { rtmr3 } = inspection.registers
  let workloadIds = platform === 'sim-tdx' ? [inspection.workloadId] : []
  if (measurements) {
    const boot = Object.entries(await readJsonObject(measurements, 'measurements file'))
    workloadIds = computeWorkloadIds({
      ...Object.fromEntries(boot.filter(([key]) => key.toLowerCase() !== 'rtmr3')),
      rtmr3,
    })
  }
  const workloadId = workloadIds.length === 1 ? workloadIds[0] : null
  print({ ok: true, platform, ...inspection, workloadId, workloadIds }, flags, () => [
    row('Name', inspection.manifest.name),
    ...workloadIds.map((id) => row('Workload ID', `${id} (on ${platform})`)),
    ...(workloadIds.length === 0 ? [row('Workload ID', 'depends on the boot registers: pass --measurements')] : []),
    row('RTMR3', rtmr3),
    row('Runtime', `${inspection.runtime.version} ${inspection.runtime.hash}`),
    row('Operators', inspection.manifest.operators.join(', ') || 'none'),
    row('Store key', inspection.manifest.storeKey),
    ...describeModules(inspection.modules),
  ])
}
