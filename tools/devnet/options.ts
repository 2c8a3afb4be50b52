import type { Enclave, EnclaveOptions, ModuleInput } from 'redoubt'
import { CodedError, type Hex } from 'redoubt/attestation'
import type { JsonObject } from 'redoubt/module'
import * as z from 'zod'
import type { EngineEnvelope } from '../../ethereum/consensus/payloads.js'
import { EXECUTION_FORKS, type ExecutionFork, FORKS } from '../../ethereum/forks/forks.js'
import type { DevAccount } from './accounts.js'
import type { Allocation, Contracts, Genesis } from './genesis.js'

/** From the base port, in this order. */
export const PORTS = ['rpc', 'relay', 'beacon', 'builder.orders', 'pbs.api', 'control', 'gateway.api'] as const

export type DevnetBlock = {
  readonly number: number
  readonly hash: Hex
  readonly slot: number
  /** The bid that it won with. Undefined for a block that the proposer built itself. */
  readonly value: bigint | undefined
  /** With `parentBeaconBlockRoot` and `blobHashes`, what `engine_newPayload` takes. */
  readonly envelope: EngineEnvelope
  readonly parentBeaconBlockRoot: Hex
  readonly blobHashes: readonly Hex[]
}

export type DevnetOptions = Pick<EnclaveOptions, 'sandbox' | 'log' | 'logLevel'> & {
  /** 1337 unless given. */
  readonly chainId?: number | undefined
  /** 2 unless given. */
  readonly slotSeconds?: number | undefined
  /** The first of seven ports on loopback. 0, the default, picks free ones. */
  readonly port?: number | undefined
  /** `osaka` unless given. `prague` has no P256VERIFY for the quote verifier, and so no proofs. */
  readonly fork?: ExecutionFork | undefined
  /** No clock runs, and each `propose` ends a slot. */
  readonly manual?: boolean | undefined
  /** What the validators register. */
  readonly feeRecipient?: Hex | undefined
  readonly gasLimit?: bigint | undefined
  /** Runs the gateway, with every slot delegated to it. A table overrides its settings. */
  readonly gateway?: boolean | JsonObject | undefined
  /** Overrides settings of the PBS module. */
  readonly pbsSettings?: JsonObject | undefined
  /** Further accounts for the genesis. */
  readonly alloc?: Allocation | undefined
  /** Gives settings of the builder to override, such as another `node_url`. It runs before the enclave starts. */
  builderSettings?(facts: {
    genesis: Genesis
    endpoints: Readonly<Record<string, string>>
  }): JsonObject | Promise<JsonObject>
  /** Gives further modules for the enclave, as in a manifest. `chain` is as the built-in modules' setting takes it. */
  modules?(facts: {
    chain: JsonObject
    endpoints: Readonly<Record<'rpc' | 'relay' | 'beacon', string>>
  }): Readonly<Record<string, ModuleInput>>
  /** What their relative paths start from. */
  readonly folder?: string | undefined
  /** Their secrets and parameters, by `<module>.<name>`. */
  readonly values?: Readonly<Record<string, Uint8Array | string>> | undefined
  /** Runs for each new head, also those of the start, before the next slot is announced. */
  onHead?(block: DevnetBlock): unknown
}

export type Devnet = {
  readonly enclave: Enclave
  readonly workloadId: Hex
  /** The file that holds the simulator's root certificate. */
  readonly trustRoot: string
  /** `rpc`, `relay`, `beacon`, and the enclave's. */
  readonly endpoints: Readonly<
    Record<Exclude<(typeof PORTS)[number], 'gateway.api'>, string> & { 'gateway.api'?: string }
  >
  readonly chainId: number
  readonly contracts: Contracts
  readonly accounts: readonly DevAccount[]
  /** As a module's `chain` setting takes it. */
  readonly chain: JsonObject
  /** The proposers' secret keys. Slot `n` is that of number `n % 4`. */
  readonly validators: readonly Hex[]
  /** Owns the contracts, and is the enclave's operator. */
  readonly owner: DevAccount
  /** The blocks' coinbase. */
  readonly builder: DevAccount
  /** The blocks from now on, until the devnet closes. */
  blocks(): AsyncIterable<DevnetBlock>
  /** What the relay would serve for the open slot. */
  bestBid(): { readonly hash: Hex; readonly value: bigint; readonly transactions: readonly Hex[] } | undefined
  /** Under `manual`, ends the open slot. */
  propose(): Promise<DevnetBlock>
  /** Under `manual`, drops the head, and opens the next slot on its parent. */
  reorg(): Promise<void>
  close(): Promise<void>
}

const schema = z.object({
  fork: z.enum(Object.values(EXECUTION_FORKS).map(({ execution }) => execution)).default(FORKS.fulu.execution),
  chainId: z.int().positive().default(1337),
  slotSeconds: z.int().min(1).max(3600).default(2),
  port: z
    .int()
    .min(0)
    .max(65_536 - PORTS.length)
    .default(0),
})

export function readOptions(options: DevnetOptions): z.output<typeof schema> {
  const { data, error } = schema.safeParse(options)
  if (!data)
    throw new CodedError(
      'OPTION_INVALID',
      `${String(error.issues[0]?.path[0])} is not valid: ${error.issues[0]?.message}.`,
    )
  return data
}
