import type { ModuleEvent, Workload } from '../../attestation/module-events.js'
import { STORE_KEY_NAME } from './protocol.js'

/** The secrets and parameters of all modules. */
export function moduleInputNames({ modules }: { modules: readonly Pick<ModuleEvent, 'name' | 'grants'>[] }): string[] {
  return modules.flatMap(({ name, grants }) =>
    [...grants.secrets, ...grants.parameters].map((input) => `${name}.${input}`),
  )
}

/** All that an operator can send. */
export function inputNames(workload: Workload): string[] {
  return [...moduleInputNames(workload), ...(workload.manifest.storeKey === 'operator' ? [STORE_KEY_NAME] : [])]
}
