import type { OperatorChosen } from '../../attestation/module-events.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { Schema } from './schema.js'
import type { ReadText } from './setting-files.js'

/** Keys that must never be in use in two enclaves. A fleet moves them only on an operator's order. */
export type ProtectedKeys = {
  readonly secrets: readonly string[]
  /** Of the store's entries that go with them. They are written in this order, so a history comes before its keys. */
  readonly prefixes: readonly string[]
  /** Whether keys themselves can be among those entries. */
  readonly areStored: boolean
}

/** What a module asks for. It gets this where a manifest names it with `use`, beside what its entry there grants. */
export type RequestedGrants = {
  /** `<module>.<service>` */
  readonly calls?: readonly string[]
  /** `host:port`, `unix:/path`, or a target that the operator chooses. */
  readonly connect?: readonly (string | OperatorChosen)[]
  readonly listen?: { readonly [listener: string]: { readonly address: string; readonly tls: 'attested' | 'none' } }
  readonly secrets?: readonly string[]
  readonly store?: boolean
  readonly flashtestation?: boolean
  readonly peers?: boolean
  /** Bytes, or a size such as `512MiB`. */
  readonly memory?: number | string
}

/** The services that each other module may call. For a built-in one, only the `calls` written in the manifest. */
export type Callers = { readonly [module: string]: readonly string[] }

/**
 * The part of a module's descriptor that depends on its settings. Hooks run when the manifest is read, before any
 * enclave starts. They get the settings as written, so a value may still be a reference to a secret or a parameter.
 * What one throws is shown with the manifest's line, and continues a sentence that starts `modules.<name>.config`.
 */
export type Hooks = {
  /** A mistake is reported with its line. The module itself checks what an operator sends later. */
  readonly settings?: Schema
  /** What other modules can call. A manifest that names any other service is refused. */
  readonly services?: readonly string[]
  /** Puts the content of files in the place of their paths, so that it is measured. It runs before the other hooks. */
  readFiles?(settings: JsonObject, readText: ReadText): Promise<JsonObject>
  grants?(settings: JsonObject): RequestedGrants
  /** Throws if these callers must not share the module. */
  checkCallers?(settings: JsonObject, callers: Callers): void
  /** The modules to which it shows other people's private data. They have no `logs` unless their entries say so. */
  sharesPrivateDataWith?(settings: JsonObject): readonly string[]
  protectedKeys?(settings: JsonObject): ProtectedKeys | undefined
  /** Why these settings need a store that outlasts the enclave, if they do. */
  needsLastingStore?(settings: JsonObject): string | undefined
}

/**
 * Gives the default export of a descriptor's `hooks` file its types. It changes nothing at run time.
 *
 * @example
 * export default defineHooks({
 *   settings: z.object({ node: z.string() }),
 *   grants: ({ node }) => ({ connect: [String(node)] }),
 * })
 */
export function defineHooks(hooks: Hooks): Hooks {
  return hooks
}
