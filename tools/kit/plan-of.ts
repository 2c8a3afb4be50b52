import type { Plan } from '../../runtime/host/plan.js'
import { configure, type ManifestArgument } from '../../runtime/plan/configuration.js'
import { planEnclave } from '../../runtime/plan/plan.js'

/** Builds what a manifest names, and runs nothing. */
export async function planOf(manifest: ManifestArgument, isMeasured = true): Promise<Plan> {
  return planEnclave(await configure(manifest, isMeasured), true)
}
