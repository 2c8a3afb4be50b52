import type { Problem } from '../plan/manifest/problems.js'
import type { ManifestInput } from '../plan/manifest/schema.js'
import type { LogSettings } from './telemetry/logger.js'

export type Values = Readonly<Record<string, Uint8Array | string>>

/** A manifest made from something else, such as another program's settings. */
export type Configuration = {
  readonly manifest: string | ManifestInput
  /** What the manifest's relative paths and default state folder start from, when it is an object. */
  readonly folder?: string
  /** The files that it was made from. */
  readonly files?: readonly string[]
  /** On the platform `none`, reloads when one of them changes, unless the options say otherwise. */
  readonly watch?: boolean
  /** Read once, at the start. */
  readonly logs?: LogSettings
  /** What was passed over. Each is logged. */
  readonly warnings?: readonly string[]
  /** Reads the secrets that come with it, by `<module>.<name>`. The host calls it only on the platform `none`. */
  values?(): Promise<Values>
  /** Words a problem with the manifest in terms of what the user wrote. */
  describe?(problem: Problem): string
}

/** Called at the start and at each reload. `isMeasured` means that anyone will be able to read the settings. */
export type Configure = (circumstances: { readonly isMeasured: boolean }) => Promise<Configuration>

export type ManifestArgument = string | ManifestInput | Configure

export async function configure(input: ManifestArgument, isMeasured: boolean): Promise<Configuration> {
  return typeof input === 'function' ? input({ isMeasured }) : { manifest: input }
}
