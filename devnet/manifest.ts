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
  /** Whether slots end by hand, so that nothing needs to be quick. */
  readonly isManual: boolean
  addressOf(name: (typeof PORTS)[number]): string
}

/** The four modules, as an operator would write them. */
export function devnetManifest({
  chain,
  policy,
  urls,
  relayPubkey,
  builder,
  isManual,
  addressOf,
}: ManifestFacts): ManifestInput {
  const building = {
    ...{
      chain,
      listen: addressOf('builder.orders'),
      node_url: urls.rpc,
      beacon_url: urls.beacon,
      relays: [{ id: 'devnet', url: urls.relay }],
    },
    // The subsidy makes even an empty block worth a bid, so that every slot has a proof.
    ...(isManual && { order_ms: 60_000 }),
    ...{
      mempool: true,
      live_status: true,
      subsidy_eth: '0.001',
      deadline_ms: 0,
      ...(!policy && { flashtestation: false }),
    },
  }
  const proposing = {
    ...{ chain, listen: addressOf('pbs.api'), beacon_url: urls.beacon, persist: false, bench_seconds: 0 },
    relays: [{ id: 'devnet', url: urls.relay.replace('//', `//${relayPubkey}@`) }],
    ...(isManual && { timeout_get_header_ms: 8000, timeout_get_payload_ms: 8000, timeout_register_validator_ms: 8000 }),
  }
  return {
    name: 'devnet',
    operators: [ROLES.owner.address],
    control: { listen: addressOf('control') },
    modules: {
      signer: { use: 'signer', config: { chain, generate_keys: 1, record_entries: 1000 } },
      builder: { use: 'builder', config: { ...building, ...builder } },
      pbs: { use: 'pbs', config: proposing },
      ...(policy && {
        flashtestation: { use: 'flashtestation', config: { chain, policy, rpc_url: urls.rpc, check_seconds: 0.25 } },
      }),
    },
  }
}
