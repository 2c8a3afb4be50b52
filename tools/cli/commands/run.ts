import { CodedError } from '../../../base/coded-error.js'
import type { Configure } from '../../../runtime/plan/configuration.js'
import { fromCommitBoost, isCommitBoostFile } from '../../compat/index.js'
import { type ServeFlags, type SidecarFlags, serve, serveSidecar } from '../foreground/serve.js'

/** A manifest's path as it is, or what a Commit-Boost file and the flags make together. */
export async function manifestFrom(file: string, flags: SidecarFlags): Promise<string | Configure> {
  const { operator: operators, control, printManifest } = flags
  if (await isCommitBoostFile(file)) return fromCommitBoost(file, { operators, control })
  if (!operators && !control && !printManifest) return file
  throw new CodedError(
    'USAGE',
    `--operator, --control and --print-manifest are for a Commit-Boost file, and ${file} is not one.`,
  )
}

export async function run(given: string | undefined, flags: ServeFlags & SidecarFlags): Promise<void> {
  const file = given ?? process.env.CB_CONFIG
  if (!file) throw new CodedError('USAGE', 'Name a manifest or a Commit-Boost file. See --help.')
  const manifest = await manifestFrom(file, flags)
  return typeof manifest === 'string' ? serve(manifest, flags) : serveSidecar(manifest, flags)
}
