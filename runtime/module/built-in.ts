import type { ZodType } from 'zod'
import type { Grants } from '../../attestation/module-events.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { ProtectedKeys } from './hooks.js'

/** @deprecated Nothing reads this. Give a module a `redoubt-descriptor.json`, and use `defineHooks`. */
export type BuiltIn = {
  /** Checked when the manifest is read, so that a mistake comes with its line. */
  readonly settings: ZodType
  /** Native addons: the file name in the module's folder, and the package that holds it. */
  readonly addons: { readonly [file: string]: string }
  /** Entries of worker threads: each `<name>.ts` is bundled to `<name>.mjs` beside the module. */
  readonly threads?: readonly string[]
  readonly services: readonly string[]
  readonly startSeconds: number
  /** Puts the content of files that the settings name in the place of their paths, so that it is what is measured. */
  inline?(settings: JsonObject, readText: (path: string) => Promise<string>): Promise<JsonObject>
  /** The grants that follow from the settings. `callers` are the modules that may call this one. */
  grants(settings: JsonObject, callers: readonly string[]): Partial<Grants>
  /** The modules that it shows other people's private data. They have no `logs` unless their entries say so. */
  confidants?(settings: JsonObject): readonly string[]
  protectedKeys?(settings: JsonObject): ProtectedKeys | undefined
  /** Why these settings need a store that outlasts the enclave, if they do. */
  needsLastingStore?(settings: JsonObject): string | undefined
}
