import { type InspectOptions, inspectManifest } from '../../index.js'
import { readJsonObject } from '../flags/json-file.js'
import type { SidecarFlags } from '../foreground/serve.js'
import { describeFleet, describeModules, row } from '../output/describe.js'
import { notify, type OutputFlags, print } from '../output/print.js'
import { manifestFrom } from './run.js'

type Flags = OutputFlags & SidecarFlags & Omit<InspectOptions, 'measurements'> & { readonly measurements?: string }

export async function inspect(file: string, flags: Flags): Promise<void> {
  const manifest = await manifestFrom(file, flags)
  const measurements = flags.measurements ? await readJsonObject(flags.measurements, 'measurements file') : undefined
  const inspection = await inspectManifest(manifest, { platform: flags.platform, sandbox: flags.sandbox, measurements })
  const { platform, workloadIds, registers, runtime } = inspection
  print({ ok: true, ...inspection }, flags, () => [
    row('Name', inspection.manifest.name),
    ...workloadIds.map((id) => row('Workload ID', `${id} (on ${platform})`)),
    ...(workloadIds.length === 0 ? [row('Workload ID', 'depends on the boot registers: pass --measurements')] : []),
    ...Object.entries(registers).map(([name, value]) => row(name.toUpperCase(), value)),
    row('Runtime', `${runtime.version} ${runtime.hash}`),
    row('Operators', inspection.manifest.operators.join(', ') || 'none'),
    row('Store key', inspection.manifest.storeKey),
    ...describeFleet(inspection.manifest),
    ...describeModules(inspection.modules),
  ])
  for (const warning of inspection.warnings) notify(warning)
}
