import type { ManifestInput } from 'redoubt'
import type { Hex, JsonObject } from 'redoubt/module'
import { ROLES } from './accounts.js'
import type { PORTS } from './options.js'

export type ManifestFacts = {
  readonly chain: JsonObject
  /** Undefined where no proof can be verified. */
  readonly policy: Hex | undefined
  readonly urls: Readonly<Record<'rpc' | 'relay' | 'beacon', string>>
  readonly relayPubkey: Hex
  readonly builder: JsonObject
  readonly pbs: JsonObject
  /** Undefined without one. */
  readonly gateway: JsonObject | undefined
  /** Whether slots end by hand, so that nothing needs to be quick. */
  readonly isManual: boolean
  addressOf(name: (typeof PORTS)[number]): string
}

/** The built-in modules, as an operator would write them. */
export function devnetManifest({
  chain,
  policy,
  urls,
  relayPubkey,
  builder,
  pbs,
  gateway,
  isManual,
  addressOf,
}: ManifestFacts): ManifestInput {
  const building = {
    chain,
    listen: addressOf('builder.orders'),
    node_url: urls.rpc,
    beacon_url: urls.beacon,
    relays: [{ id: 'devnet', url: urls.relay, constraints: 'stream' }],
    ...(gateway && { gateway: 'gateway' }),
    // The subsidy makes even an empty block worth a bid, so that every slot has a proof.
    ...(isManual ? { order_ms: 60_000 } : { store_orders: true }),
    mempool: true,
    live_status: true,
    subsidy_eth: '0.001',
    deadline_ms: 0,
    ...(!policy && { flashtestation: false }),
  }
  const proposing = {
    chain,
    listen: addressOf('pbs.api'),
    beacon_url: urls.beacon,
    persist: false,
    bench_seconds: 0,
    relays: [{ id: 'devnet', url: urls.relay.replace('//', `//${relayPubkey}@`) }],
    // A slot is too short here to lose its block to a gateway that is late.
    ...(gateway && { constraints: { delegator: 'delegator', signer: 'validators', without_proof: 'best-bid' } }),
    ...(isManual && { timeout_get_header_ms: 8000, timeout_get_payload_ms: 8000, timeout_register_validator_ms: 8000 }),
  }
  const fabric = { chain, beacon_url: urls.beacon, relays: [{ id: 'devnet', url: urls.relay }], poll_ms: 500 }
  const check_assertions = [builder.assertions ?? [], builder.state_oracle ?? []].flat().length > 0
  const closing = { check_assertions, cutoff_ms: Number(chain.slot_time_secs) * 600, close_when_announced: true }
  return {
    name: 'devnet',
    operators: [ROLES.owner.address],
    control: { listen: addressOf('control') },
    modules: {
      signer: { use: 'signer', config: { chain, generate_keys: 1, record_entries: 1000 } },
      builder: { use: 'builder', config: { ...building, ...builder } },
      pbs: { use: 'pbs', config: { ...proposing, ...pbs } },
      ...(gateway && {
        validators: {
          use: 'signer',
          config: { chain, delegation_keys: 'all', allow_losing_delegations: true, record_entries: 1000 },
        },
        delegator: {
          use: 'delegator',
          config: { ...fabric, signer: 'validators', gateway: { module: 'gateway' } },
        },
        gateway: {
          use: 'gateway',
          config: { ...fabric, ...closing, listen: addressOf('gateway.api'), node_url: urls.rpc, ...gateway },
        },
      }),
      ...(policy && {
        flashtestation: { use: 'flashtestation', config: { chain, policy, rpc_url: urls.rpc, check_seconds: 0.25 } },
      }),
    },
  }
}
