import { LRUCache } from 'lru-cache'
import type { HttpClient } from 'redoubt/ethereum'
import { signingDomain } from 'redoubt/ethereum'
import type { Bus, Clock, Log } from 'redoubt/module'
import { Delegations } from './auction/constraints.js'
import { BeaconNode } from './beacon-node.js'
import type { PbsMetrics } from './metrics.js'
import { Bench } from './relays/bench.js'
import type { Reach } from './relays/link.js'
import { RelaySets } from './relays/relay-sets.js'
import type { Settings } from './settings.js'
import { SlotRecords } from './slot-records.js'
import type { WriteBehindStore } from './write-behind-store.js'

const REMEMBERED_BLOCKS = 256

/** What outlasts a reload. */
export type LastingParts = Reach & {
  readonly log: Log
  readonly clock: Clock
  readonly metrics: PbsMetrics
  readonly store: WriteBehindStore
  readonly records: SlotRecords
  readonly bench: Bench
  readonly delegations: Delegations
  /** By the header's root of a block that won, the identities of the relays that bid it. */
  readonly winners: LRUCache<string, ReadonlySet<string>>
}

/** All that a request works with. It keeps the one that it began with, so a reload changes nothing under it. */
export type Sidecar = LastingParts & {
  readonly settings: Settings
  readonly domain: Uint8Array
  readonly relays: RelaySets
  readonly beacon: BeaconNode | undefined
}

export function createLastingParts(
  parts: Omit<LastingParts, 'records' | 'bench' | 'winners' | 'delegations'>,
  bus?: Bus,
): LastingParts {
  const { store, clock } = parts
  const winners: LastingParts['winners'] = new LRUCache({ max: REMEMBERED_BLOCKS })
  return {
    ...parts,
    records: new SlotRecords(store, clock),
    bench: new Bench(store, clock),
    delegations: new Delegations(bus),
    winners,
  }
}

export function createSidecar(lasting: LastingParts, settings: Settings, former?: Sidecar): Sidecar {
  return {
    ...lasting,
    settings,
    domain: signingDomain(settings.chain, 'builder'),
    relays: new RelaySets(settings, lasting, former?.relays),
    beacon: beaconOf(settings, lasting.client, lasting.log, former),
  }
}

function beaconOf({ beacon_url: url }: Settings, client: HttpClient, log: Log, former?: Sidecar): Sidecar['beacon'] {
  if (url === undefined) return undefined
  return former?.settings.beacon_url === url ? former.beacon : new BeaconNode(url, client, log)
}
