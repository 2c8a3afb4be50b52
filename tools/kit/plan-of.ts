import { builtIns } from '../../modules/index.js'
import { configure, type ManifestArgument } from '../../runtime/host/configuration.js'
import { type Plan, planEnclave } from '../../runtime/plan/plan.js'

/** Builds what a manifest names, and runs nothing. */
export async function planOf(manifest: ManifestArgument, isMeasured = true): Promise<Plan> {
  return planEnclave(await configure(manifest, isMeasured), builtIns, true)
}
