import { writeFile } from 'node:fs/promises'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import type { KubernetesOptions } from '../../../image/deploy/kubernetes/deployment.js'
import { kubernetesObjects } from '../../../image/deploy/kubernetes/objects.js'
import { readMemoryFlag } from '../flags/flag-values.js'
import { notify, type OutputFlags, print } from '../output/print.js'

type Flags = OutputFlags &
  Omit<KubernetesOptions, 'replicas' | 'cpus' | 'memoryBytes'> &
  Partial<Readonly<Record<'replicas' | 'cpus' | 'memory' | 'out', string>>>

const numberOf = (text: string | undefined): number | undefined => (text === undefined ? undefined : Number(text))

export async function kubernetes(folder: string, { json, out, replicas, cpus, memory, ...rest }: Flags): Promise<void> {
  const options = { ...rest, replicas: numberOf(replicas), cpus: numberOf(cpus), memoryBytes: readMemoryFlag(memory) }
  const { yaml, ...result } = await kubernetesObjects(folder, options)
  for (const warning of result.warnings) notify(warning)
  if (out === undefined && !json) return void process.stdout.write(yaml)
  if (out !== undefined) {
    await writeFile(out, yaml).catch((error: unknown) => {
      throw new CodedError('OPTION_INVALID', `Cannot write ${out}: ${messageOf(error)}`)
    })
  }
  print({ ok: true, ...result }, { json }, () => [
    `Wrote ${result.objects.length} objects to ${out}, for the container ${result.container}.`,
  ])
}
