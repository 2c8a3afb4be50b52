import type { Hex } from '../base/bytes.js'
import type { Json, JsonObject } from '../base/canonical-json.js'

/** Stands for a value that an operator sends after attestation. Only the name is measured. */
export type OperatorChosen = { readonly secret: string } | { readonly parameter: string }

/** The enclaves that a listener admits. All that is given must hold. */
export type ClientRules = {
  /** A policy or a Flashbots measurements file, parsed. */
  readonly policy?: Json
  readonly workloadIds?: readonly Hex[]
  /** A simulator's root, in PEM. An enclave on real hardware does not start with one. */
  readonly trustRoot?: string
  /** Where the host fetches collateral for clients, in place of Intel's service. */
  readonly pccs?: string
  readonly offline?: true
}

/** An optional key is left out at its default. */
export type ListenGrant = {
  /** `host:port` as the manifest gives it. Port 0 picks a free one. */
  readonly address: string
  readonly tls: 'attested' | 'none'
  /** Further names for the certificate. */
  readonly hosts: readonly string[]
  readonly http2?: true
  /** It stays on the enclave's own loopback, also where a parent holds the other ports. */
  readonly internal?: true
  /** The layout of the attestation message that it sends. */
  readonly messageLayout?: 2
  readonly clients?: ClientRules
}

/** All that a module may do, with defaults filled in and lists sorted. */
export type Grants = {
  /** `<module>.<service>` */
  readonly calls: readonly string[]
  /** `host:port`, or a target that the operator chooses. */
  readonly connect: readonly (string | OperatorChosen)[]
  readonly listen: { readonly [listener: string]: ListenGrant }
  readonly secrets: readonly string[]
  readonly parameters: readonly string[]
  readonly store: boolean
  readonly logs: boolean
  readonly flashtestation: boolean
  /** Bytes. */
  readonly memory: number
  /** It can talk to the module of its name in each attested peer. */
  readonly peers?: true
  /** It is a native program, in a network namespace of its own. */
  readonly program?: true
  /** A program's folder in memory, in bytes. */
  readonly scratch?: number
  /** A program has a lasting folder, which is not encrypted. */
  readonly data?: true
}

export type RuntimeEvent = {
  readonly type: 'runtime'
  readonly version: string
  /** SHA-256 over the runtime's files. */
  readonly hash: Hex
  /** False under `--no-sandbox`: nothing enforces the grants. */
  readonly sandbox: boolean
}

export type ManifestEvent = {
  readonly type: 'manifest'
  readonly name: string
  /** The addresses that may provision secrets. */
  readonly operators: readonly Hex[]
  /** Who holds the store's key. */
  readonly storeKey: 'operator' | 'enclave'
  /** The host's own listeners and limits. */
  readonly host: JsonObject
}

export type ModuleEvent = {
  readonly type: 'module'
  readonly name: string
  /** SHA-256 over the module's files. */
  readonly hash: Hex
  readonly settings: JsonObject
  readonly grants: Grants
}

/** What an enclave runs. The module log is this, in order, and a closing event. */
export type Workload = {
  readonly runtime: RuntimeEvent
  readonly manifest: ManifestEvent
  /** Sorted by name. */
  readonly modules: readonly ModuleEvent[]
}
