import { join } from 'node:path'
import { parseModuleLog } from '../../attestation/module-log.js'
import { CodedError } from '../../base/coded-error.js'
import { hashFiles, readFolder } from '../../runtime/host/measurement/files.js'
import { readRuntimeCode } from '../../runtime/host/measurement/runtime-code.js'
import type { HostSettings, Plan, PlannedModule } from '../../runtime/host/plan.js'
import { readInstalledAddon } from '../../runtime/sandbox/koffi-binary.js'

/**
 * An image holds its manifest as the module log itself. The files in `folder` must be those that the log names.
 * `patience` multiplies the modules' time limits.
 */
export async function readSealedPlan(moduleLog: string, folder: string, patience: number): Promise<Plan> {
  const { workload, log } = parseModuleLog(moduleLog)
  const host = workload.manifest.host as HostSettings
  const altered = (what: string): CodedError =>
    new CodedError('IMAGE_INVALID', `The files of ${what} are not those in the module log.`)
  const runtime = await readRuntimeCode(import.meta.dirname, await readInstalledAddon())
  if (runtime.hash !== workload.runtime.hash) throw altered('the runtime')
  const modules: PlannedModule[] = []
  for (const { name, hash, settings, grants } of workload.modules) {
    const files = await readFolder(join(folder, name))
    const timeouts = host.timeouts[name]
    if (hashFiles(files) !== hash || !timeouts) throw altered(name)
    const startSeconds = timeouts.startSeconds * patience
    const hangSeconds = timeouts.hangSeconds * patience
    modules.push({ name, hash, settings, grants, files, startSeconds, hangSeconds })
  }
  return { host, folder, configuration: {}, files: [], runtime, modules, workload, log }
}
