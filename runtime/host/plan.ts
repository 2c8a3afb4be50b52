// What the host starts from. `runtime/plan` makes it from a manifest, and an image holds it sealed.
import type { ClientRules, Grants, ListenGrant, Workload } from '../../attestation/module-events.js'
import type { ModuleLog } from '../../attestation/module-log.js'
import type { Hex } from '../../base/bytes.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { ProtectedKeys } from '../module/hooks.js'
import type { Files } from './measurement/files.js'
import type { RuntimeCode } from './measurement/runtime-code.js'
import type { Locate } from './measurement/source-lines.js'
import type { LogSettings } from './telemetry/logger.js'

export type Timeouts = { readonly startSeconds: number; readonly hangSeconds: number }

export type PlannedModule = Timeouts & {
  readonly name: string
  readonly hash: Hex
  readonly settings: JsonObject
  readonly grants: Grants
  readonly files: Files
  readonly locate?: Locate | undefined
}

export type FleetSettings = {
  readonly address: string
  readonly peers: readonly string[]
  /** Secrets and parameters, by `<module>.<name>`. */
  readonly share: readonly string[]
  /** How many operators must approve an upgrade. False if there can be none. */
  readonly approvals: number | false
  readonly upgradeFrom: readonly Hex[]
  /** What holds of a peer besides its workload ID. */
  readonly rules: ClientRules
  /** By module. */
  readonly protectedKeys: Readonly<Record<string, ProtectedKeys>>
}

/** The host's own listeners and limits, as the module log holds them. */
export type HostSettings = {
  readonly control: Omit<ListenGrant, 'tls' | 'http2'>
  readonly metrics: string | null
  readonly fleet?: FleetSettings
  readonly quotesPerSecond: number
  readonly storeQuota: number
  readonly timeouts: Readonly<Record<string, Timeouts>>
}

export type Values = Readonly<Record<string, Uint8Array | string>>

/** What came with the manifest and is not measured. An image has none of it. */
export type LocalSettings = {
  /** On the platform `none`, reloads when a file of settings changes, unless the options say otherwise. */
  readonly watch?: boolean
  /** Read once, at the start. */
  readonly logs?: LogSettings
  /** What was passed over. Each is logged. */
  readonly warnings?: readonly string[]
  /** Reads the secrets that come with it, by `<module>.<name>`. The host calls it only on the platform `none`. */
  values?(): Promise<Values>
}

/** Everything that an enclave will run, held in memory, with the log that measures it. */
export type Plan = {
  readonly host: HostSettings
  readonly folder: string
  readonly configuration: LocalSettings
  /** The files that the settings and the modules' code came from. */
  readonly files: readonly string[]
  readonly runtime: RuntimeCode
  /** Sorted by name. */
  readonly modules: readonly PlannedModule[]
  readonly workload: Workload
  readonly log: ModuleLog
}
