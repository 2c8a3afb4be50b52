// What mev-boost's and Commit-Boost's settings have in common, once they are a manifest.
import { existsSync } from 'node:fs'
import type { JsonObject } from '../../base/canonical-json.js'
import type { PlatformName } from '../../runtime/host/platform-options.js'
import type { ManifestInput } from '../../runtime/plan/manifest/schema.js'

export type Environment = Readonly<Record<string, string | undefined>>

/** What a manifest has and the other programs' settings lack. */
export type SidecarOptions = {
  /** The addresses that may provision secrets to an enclave. */
  readonly operators?: readonly string[] | undefined
  /** The control port's `host:port`. A free port on loopback unless given. */
  readonly control?: string | undefined
  /** `process.env` unless given. */
  readonly env?: Environment | undefined
}

type Parts = {
  readonly modules: Readonly<Record<string, JsonObject | undefined>>
  readonly metrics: string | undefined
}

/** Each of `modules` is the settings of the built-in of that name. */
export function sidecarManifest(name: string, { modules, metrics }: Parts, options: SidecarOptions): ManifestInput {
  const entries = Object.entries(modules).flatMap(([use, config]) => (config ? [[use, { use, config }] as const] : []))
  return {
    name,
    operators: [...(options.operators ?? [])],
    control: { listen: options.control ?? '127.0.0.1:0' },
    ...(metrics !== undefined && { metrics: { listen: metrics } }),
    modules: Object.fromEntries(entries),
  }
}

/** Never a simulator. Azure is not told apart, as that would take a call to its metadata service. */
export function detectPlatform(): PlatformName {
  return existsSync('/dev/nsm') ? 'nitro' : existsSync('/dev/tdx_guest') ? 'tdx' : 'none'
}

/** Both programs treat an empty variable as one that is not set. */
export function withoutEmpty(env: Environment = process.env): Environment {
  return Object.fromEntries(Object.entries(env).filter(([, value]) => value?.trim()))
}

/** The same table without its undefined values, which JSON cannot hold. */
export function defined(table: Readonly<Record<string, unknown>>): JsonObject {
  return Object.fromEntries(Object.entries(table).filter(([, value]) => value !== undefined)) as JsonObject
}
