import type { Devnet, DevnetOptions } from 'redoubt/devnet'
import type { Hex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { nearest } from '../../base/nearest.js'
import type { Enclave, EnclaveOptions } from '../../runtime/host/enclave-types.js'
import type { Values } from '../../runtime/host/plan.js'
import type { Bus, ClientOf, Contract, JsonObject, Schema, SlotTiming } from '../../runtime/module/index.js'
import type { ModuleInput } from '../../runtime/plan/manifest/schema.js'
import type { StandIn } from './bridged.js'

/** The devnet's `rpc`, `relay` and `beacon` URLs, and its chain as the built-in modules' `chain` setting takes it. */
export type DevnetFacts = Parameters<NonNullable<DevnetOptions['modules']>>[0]

export type StartModuleOptions<Of extends Contract, Config> = Pick<
  ModuleInput,
  'calls' | 'connect' | 'listen' | 'store' | 'logs' | 'flashtestation' | 'memory'
> &
  Pick<EnclaveOptions, 'sandbox' | 'state'> & {
    /** Its name in the manifest. Needed only to choose among several of your own. */
    readonly name?: string
    /** Replaces the manifest's. With the devnet it can be a function. */
    readonly config?: NoInfer<Config> | ((devnet: DevnetFacts) => NoInfer<Config>)
    /** The module's settings schema, which gives `config` its type. */
    readonly settings?: Schema<unknown, Config>
    /** Granted and provisioned. Another module's are named `<module>.<name>`. */
    readonly secrets?: Values
    readonly parameters?: Values
    /** Modules that this process plays, by name. Without a manifest or `calls`, the module may call all their services. */
    readonly standIns?: Readonly<Record<string, StandIn>>
    /** Further real modules, as in a manifest. */
    readonly modules?: Readonly<Record<string, ModuleInput>>
    /** Gives `client`. */
    readonly contract?: Of
    /** What `bus` may call besides: a service of the module, or `<module>.<service>`. */
    readonly serves?: readonly string[]
    /** Holds `context.clock` at the start of `slot`, 0 unless given. */
    readonly clock?: SlotTiming & { readonly slot?: number }
    /** Runs the module in the devnet's enclave, beside its signer, builder and PBS. */
    readonly devnet?: boolean | Omit<DevnetOptions, 'modules' | 'folder' | 'values' | 'log' | 'sandbox'>
    readonly platform?: 'sim-tdx' | 'sim-nitro'
  }

// biome-ignore format: a list reads better than a line a name
const OPTION_NAMES: readonly (keyof StartModuleOptions<Contract, unknown>)[] = [
  'name', 'config', 'settings', 'secrets', 'parameters', 'standIns', 'modules', 'contract', 'serves', 'clock', 'devnet', 'platform',
  'sandbox', 'state', 'calls', 'connect', 'listen', 'store', 'logs', 'flashtestation', 'memory',
]

/** Tests are often plain JavaScript, where a misspelt stand-in would leave the real module in its place. */
export function checkOptionNames(options: object): void {
  const unknown = Object.keys(options).find((name) => !OPTION_NAMES.some((known) => known === name))
  if (unknown === undefined) return
  throw new CodedError(
    'OPTION_INVALID',
    `There is no option "${unknown}". Did you mean "${nearest(unknown, OPTION_NAMES)}"?`,
  )
}

export type LogLine = {
  readonly level: string
  readonly msg: string
  readonly module?: string
  readonly data?: JsonObject
}

/** Each step resolves once the modules have the new time. What they then do takes its own time. */
export type TestClock = {
  now(): number
  slot(): number
  advance(ms: number): Promise<void>
  /** To `ms` after the start of `slot`. */
  toSlot(slot: number, ms?: number): Promise<void>
}

export type TestedModule<Of extends Contract> = {
  readonly enclave: Enclave
  /** With the option `devnet`. */
  readonly devnet: Devnet | undefined
  /** The options with which any verifying function accepts this enclave, and no other. */
  readonly checks: { readonly workloadId: Hex; readonly trustRoot: Buffer; readonly allowNoSandbox: boolean }
  readonly client: ClientOf<Of>
  /** Calls as a module named `test`. */
  readonly bus: Bus
  readonly clock: TestClock
  /** All so far. */
  readonly logs: readonly LogLine[]
  /** To a listener of the module, or to `<module>.<listener>`. An attested one is verified first. */
  fetch(listener: string, path?: string, init?: RequestInit): Promise<Response>
  close(): Promise<void>
}
