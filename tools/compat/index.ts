import type { ManifestArgument } from '../../runtime/plan/configuration.js'
import { fromCommitBoost, isCommitBoostFile } from './commit-boost/index.js'

export type { MevBoostFlags } from './mev-boost/flag-table.js'
export { fromMevBoost } from './mev-boost/index.js'
export type { SidecarOptions } from './sidecar.js'
export { fromCommitBoost, isCommitBoostFile }

/** A path may be that of a manifest or of a Commit-Boost file. */
export async function recognise(input: ManifestArgument): Promise<ManifestArgument> {
  return typeof input === 'string' && (await isCommitBoostFile(input)) ? fromCommitBoost(input) : input
}
