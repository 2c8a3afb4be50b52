import { moduleLogPcr } from '../../attestation/azure/workload-id.js'
import type { ModuleLog } from '../../attestation/module-log.js'
import { simulatedNitroWorkloadId } from '../../attestation/simulator/nitro-simulator.js'
import { simulatedWorkloadId } from '../../attestation/simulator/tdx-simulator.js'
import type { LogFacts } from '../../attestation/verified.js'
import { computeWorkloadIds, platformOfMeasurements } from '../../attestation/workload-id.js'
import { type Hex, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import type { PlatformName } from '../host/platform-options.js'
import { configure, type ManifestArgument } from './configuration.js'
import { planEnclave } from './plan.js'

type Measuring = Exclude<PlatformName, 'none'>

export type InspectOptions = {
  /** That of the measurements, or without them `sim-tdx`. */
  readonly platform?: Measuring | undefined
  /** The image's boot registers, as in a measurements file. The module log's register is filled in. */
  readonly measurements?: object | undefined
  readonly sandbox?: boolean | undefined
}

/** `runtime`, `manifest` and `modules` are as a verifier reads them from the running enclave. */
export type Inspection = Omit<LogFacts, 'modulesProven'> & {
  readonly platform: Measuring
  /** Null on hardware without measurements, and when those give several. */
  readonly workloadId: Hex | null
  readonly workloadIds: readonly Hex[]
  /** The register that holds the module log: `rtmr3`, `pcr16` or `pcr15`. */
  readonly registers: Readonly<Record<string, Hex>>
  readonly eventLog: string
  /** What has no effect, in settings that are another program's. */
  readonly warnings: readonly string[]
}

const tdx = (log: ModuleLog) => ({ rtmr3: toHex(log.register) })
const nitro = (log: ModuleLog) => ({ pcr16: toHex(log.register) })
const PLATFORMS: Record<
  Measuring,
  { registers(log: ModuleLog): Record<string, Hex>; simulated?(log: ModuleLog): Hex }
> = {
  tdx: { registers: tdx },
  nitro: { registers: nitro },
  'azure-tdx': { registers: (log) => ({ pcr15: toHex(moduleLogPcr(log.digests)) }) },
  'sim-tdx': { registers: tdx, simulated: simulatedWorkloadId },
  'sim-nitro': { registers: nitro, simulated: simulatedNitroWorkloadId },
}

export async function inspect(input: ManifestArgument, options: InspectOptions): Promise<Inspection> {
  const { measurements, sandbox = true } = options
  const { platform = measurements ? platformOfMeasurements(measurements) : 'sim-tdx' } = options
  if (!Object.hasOwn(PLATFORMS, platform)) {
    throw new CodedError(
      'OPTION_INVALID',
      `The platform is "${platform}"; choose from ${Object.keys(PLATFORMS).join(', ')}.`,
    )
  }
  if (measurements && platformOfMeasurements(measurements) !== platform) {
    throw new CodedError(
      'OPTION_INVALID',
      `The measurements are those of ${platformOfMeasurements(measurements)}, not ${platform}.`,
    )
  }
  const { workload, log, configuration } = await planEnclave(await configure(input, true), sandbox)
  const registers = PLATFORMS[platform].registers(log)
  const boot = Object.entries(measurements ?? {}).filter(([name]) => !(name.toLowerCase() in registers))
  const workloadIds = measurements
    ? computeWorkloadIds({ ...Object.fromEntries(boot), ...registers })
    : [PLATFORMS[platform].simulated?.(log) ?? []].flat()
  const untyped = <Event extends { type: string }>({ type: _, ...facts }: Event): Omit<Event, 'type'> => facts
  return {
    platform,
    workloadId: (workloadIds.length === 1 && workloadIds[0]) || null,
    workloadIds,
    registers,
    runtime: untyped(workload.runtime),
    manifest: untyped(workload.manifest),
    modules: workload.modules.map(untyped),
    eventLog: log.text,
    warnings: configuration.warnings ?? [],
  }
}
