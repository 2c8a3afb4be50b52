import { type Hex, toHex } from '../attestation/bytes.js'
import { simulatedWorkloadId } from '../attestation/simulator/tdx-simulator.js'
import type { LogFacts } from '../attestation/verified.js'
import type { BuiltIns } from './manifest/modules.js'
import type { ManifestInput } from './manifest/schema.js'
import { planEnclave } from './measurement/plan.js'

export type InspectOptions = { readonly sandbox?: boolean | undefined }

/** `runtime`, `manifest` and `modules` are as a verifier reads them from the running enclave. */
export type Inspection = Omit<LogFacts, 'modulesProven'> & {
  /** On `sim-tdx`. On hardware the ID also depends on the boot registers. */
  readonly workloadId: Hex
  readonly registers: { readonly rtmr3: Hex }
  readonly eventLog: string
}

export async function inspect(
  input: string | ManifestInput,
  { sandbox = true }: InspectOptions,
  builtIns: BuiltIns,
): Promise<Inspection> {
  const { workload, log } = await planEnclave(input, builtIns, sandbox)
  const untyped = <Event extends { type: string }>({ type: _, ...facts }: Event): Omit<Event, 'type'> => facts
  return {
    workloadId: simulatedWorkloadId(log),
    registers: { rtmr3: toHex(log.register) },
    runtime: untyped(workload.runtime),
    manifest: untyped(workload.manifest),
    modules: workload.modules.map(untyped),
    eventLog: log.text,
  }
}
