import type { Grants } from '../../attestation/module-events.js'
import type { JsonObject } from '../../base/canonical-json.js'
import type { Attestation, Bus, Clock, HealthReporter, Log, Metrics, Network, Secrets, Store } from './capabilities.js'
import type { Contract, Part } from './contract.js'
import type { InputOf, OutputOf, Schema } from './schema.js'

/** All that a module can reach. What its grants leave out fails with an error that names the grant. */
export type Context<Settings = JsonObject> = {
  /** The module's name in the manifest. */
  readonly name: string
  /** The manifest's `config`, with secrets and parameters filled in, as the module's schema parsed it. */
  readonly settings: Settings
  readonly grants: Grants
  readonly log: Log
  readonly bus: Bus
  readonly network: Network
  readonly store: Store
  readonly secrets: Secrets
  readonly attestation: Attestation
  readonly metrics: Metrics
  readonly health: HealthReporter
  readonly clock: Clock
  /**
   * Has the host read its configuration and local secrets again. Needs the `logs` grant, and fails with
   * `RELOAD_UNAVAILABLE` in an enclave.
   */
  requestReload(): Promise<void>
}

export type Call<Settings = JsonObject> = {
  /** The calling module's name. The host stamps it, so it cannot be forged. */
  readonly caller: string
  /** When the caller stops waiting, in Unix milliseconds. */
  readonly deadline: number
  /** Whether the caller wants a stream, or one answer. */
  readonly isStream: boolean
  /** Aborts when the caller cancels, times out or dies. */
  readonly signal: AbortSignal
  readonly context: Context<Settings>
}

/**
 * Answers with a value, or with an async iterable for a stream. The request comes from another module, so check it.
 * An error with a `code` reaches the caller; any other is only logged.
 */
export type Service<Settings = JsonObject> = (request: unknown, call: Call<Settings>) => unknown

export type SettingsSchema<Output> = Schema<Output>

export type ModuleDefinition<Settings = JsonObject> = {
  readonly name: string
  readonly settings?: SettingsSchema<Settings>
  /** Requests and replies are checked against it, and it gives `services` their types. */
  readonly contract?: Contract
  /** What other modules may call as `<module>.<service>`, given the grant, once `start` has finished. */
  readonly services?: { readonly [service: string]: Service<Settings> }
  /** The module counts as running once this settles. Modules that call it start only then. */
  start(context: Context<Settings>): unknown
  /**
   * On the platform `none`, takes changed settings and `connect` grants while running. If it throws, the former ones
   * stay. A module without it is restarted.
   */
  reload?(context: Context<Settings>): unknown
  /** Runs at shutdown, after open calls and requests have finished. */
  stop?(context: Context<Settings>): unknown
}

// biome-ignore lint/suspicious/noConfusingVoidType: a service without a reply may return nothing
type Reply<Service> = Service extends { readonly reply: infer Of } ? InputOf<Of> : void

/** What a module with this contract must offer. */
export type ServicesOf<Of extends Contract, Settings> = {
  readonly [Name in keyof Of]: (
    request: OutputOf<Part<Of[Name], 'request'>>,
    call: Call<Settings>,
  ) => Of[Name] extends { readonly items: infer Items }
    ? AsyncIterable<InputOf<Items>>
    : Reply<Of[Name]> | Promise<Reply<Of[Name]>>
}
