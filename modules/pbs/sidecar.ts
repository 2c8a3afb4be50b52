import { LRUCache } from 'lru-cache'
import type { JsonClient } from 'redoubt/ethereum'
import { builderDomain } from 'redoubt/ethereum'
import type { Bus, Log } from 'redoubt/module'
import { Delegations } from './auction/constraints.js'
import { BeaconNode } from './beacon-node.js'
import type { Ledger } from './ledger.js'
import type { PbsMetrics } from './metrics.js'
import { Bench } from './relays/bench.js'
import type { Reach } from './relays/link.js'
import { RelaySets } from './relays/relay-sets.js'
import type { Settings } from './settings.js'
import { SlotRecords } from './slot-records.js'

const REMEMBERED_BLOCKS = 256

/** What outlasts a reload. */
export type Lasting = Reach & {
  readonly log: Log
  readonly metrics: PbsMetrics
  readonly ledger: Ledger
  readonly records: SlotRecords
  readonly bench: Bench
  readonly delegations: Delegations
  /** By the header's root of a block that won, the identities of the relays that bid it. */
  readonly winners: LRUCache<string, ReadonlySet<string>>
}

/** All that a request works with. It keeps the one that it began with, so a reload changes nothing under it. */
export type Sidecar = Lasting & {
  readonly settings: Settings
  readonly domain: Uint8Array
  readonly relays: RelaySets
  readonly beacon: BeaconNode | undefined
}

export function createLasting(
  parts: Omit<Lasting, 'records' | 'bench' | 'winners' | 'delegations'>,
  bus?: Bus,
): Lasting {
  const { ledger } = parts
  const winners: Lasting['winners'] = new LRUCache({ max: REMEMBERED_BLOCKS })
  return {
    ...parts,
    records: new SlotRecords(ledger),
    bench: new Bench(ledger),
    delegations: new Delegations(bus),
    winners,
  }
}

export function createSidecar(lasting: Lasting, settings: Settings, former?: Sidecar): Sidecar {
  return {
    ...lasting,
    settings,
    domain: builderDomain(settings.chain),
    relays: new RelaySets(settings, lasting, lasting.metrics, former?.relays),
    beacon: beaconOf(settings, lasting.client, lasting.log, former),
  }
}

function beaconOf({ beacon_url: url }: Settings, client: JsonClient, log: Log, former?: Sidecar): Sidecar['beacon'] {
  if (url === undefined) return undefined
  return former?.settings.beacon_url === url ? former.beacon : new BeaconNode(url, client, log)
}

/** Relays tell clients apart by what follows the sidecar's name. */
export function userAgent(caller: string | undefined): string {
  return caller ? `redoubt ${caller}` : 'redoubt'
}
