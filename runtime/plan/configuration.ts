import type { Problem } from '../../base/schema-problems.js'
import type { LocalSettings } from '../host/plan.js'
import type { ManifestInput } from './manifest/schema.js'

/** A manifest made from something else, such as another program's settings. */
export type Configuration = LocalSettings & {
  readonly manifest: string | ManifestInput
  /** What the manifest's relative paths and default state folder start from, when it is an object. */
  readonly folder?: string
  /** The files that it was made from. */
  readonly files?: readonly string[]
  /** Words a problem with the manifest in terms of what the user wrote. */
  describe?(problem: Problem): string
}

/** Called at the start and at each reload. `isMeasured` means that anyone will be able to read the settings. */
export type Configure = (circumstances: { readonly isMeasured: boolean }) => Promise<Configuration>

export type ManifestArgument = string | ManifestInput | Configure

export async function configure(input: ManifestArgument, isMeasured: boolean): Promise<Configuration> {
  return typeof input === 'function' ? input({ isMeasured }) : { manifest: input }
}
