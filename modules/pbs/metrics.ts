// mev-boost's or Commit-Boost's metrics under their names, labels and units, and a few that neither has.
import type { Metrics } from 'redoubt/module'
import type { Settings } from './settings.js'

/** mev-boost labels an endpoint with its route, and Commit-Boost with a tag. */
const ENDPOINTS = {
  status: ['/eth/v1/builder/status', 'status'],
  register: ['/eth/v1/builder/validators', 'register_validator'],
  header: ['/eth/v1/builder/header/{slot:[0-9]+}/{parent_hash:0x[a-fA-F0-9]+}/{pubkey:0x[a-fA-F0-9]+}', 'get_header'],
  block1: ['/eth/v1/builder/blinded_blocks', 'submit_blinded_block'],
  block2: ['/eth/v2/builder/blinded_blocks', 'submit_blinded_block'],
  reload: ['/reload', 'reload'],
} as const

const SECONDS = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10]
const MILLISECONDS = SECONDS.map((seconds) => seconds * 1000)

export type Endpoint = keyof typeof ENDPOINTS

export type PbsMetrics = {
  /** `ms` is undefined when no answer came. */
  relayAnswered(endpoint: Endpoint, relay: string, status: number, ms?: number): void
  answered(endpoint: Endpoint, status: number): void
  called(endpoint: Endpoint, msIntoSlot: number): void
  bid(relay: string, slot: number, wei: bigint): void
  won(wei: bigint): void
  dropped(relay: string, reason: string): void
  lacksVersion2(relay: string): void
  count(event: 'late' | 'unchecked' | 'undelivered' | 'unproven'): void
  benched(relay: string): void
}

export function createMetrics(metrics: Metrics, dialect: Settings['dialect']): PbsMetrics {
  const isMevBoost = dialect === 'mev-boost'
  const prefix = isMevBoost ? 'mev_boost_' : 'cb_pbs_'
  const relayLabel = isMevBoost ? 'relay' : 'relay_id'
  const tag = (endpoint: Endpoint): string => ENDPOINTS[endpoint][isMevBoost ? 0 : 1]
  const counter = (name: string, help: string, ...labelNames: string[]) => metrics.counter({ name, help, labelNames })
  const gauge = (name: string, help: string) => metrics.gauge({ name: prefix + name, help, labelNames: [relayLabel] })
  const histogram = (name: string, help: string, buckets: number[], ...labelNames: string[]) =>
    metrics.histogram({ name: prefix + name, help, buckets, labelNames })

  const statusLabels = ['http_status_code', 'endpoint']
  const relayStatuses = counter(`${prefix}relay_status_code_total`, "Relays' answers.", ...statusLabels, relayLabel)
  const ownStatuses = counter(`${prefix}beacon_node_status_code_total`, 'Answers to the beacon node.', ...statusLabels)
  const latencyBuckets = isMevBoost ? MILLISECONDS : SECONDS
  const latency = histogram('relay_latency', "Relays' time to answer.", latencyBuckets, 'endpoint', relayLabel)
  const lastSlot = gauge('relay_last_slot', 'The last slot for which a relay bid.')
  const mevBoost = !isMevBoost
    ? undefined
    : {
        values: histogram('bid_values', 'Bids, in ETH.', SECONDS, relayLabel),
        belowMinimum: counter(`${prefix}bids_below_min_bid`, 'Bids below the minimum.', relayLabel),
        winning: histogram(
          'winning_bid_value',
          'Winning bids, in wei.',
          SECONDS.map((eth) => eth * 1e18),
        ),
        intoSlot: histogram('millisec_into_slot', 'When in its slot a request came.', MILLISECONDS, 'endpoint'),
      }
  const commitBoost = isMevBoost
    ? undefined
    : {
        value: gauge('relay_header_value', "A relay's last bid, in gwei."),
        noVersion2: counter(
          `${prefix}pbs_submit_block_v2_unsupported_total`,
          'Blocks refused as version 2.',
          relayLabel,
        ),
      }
  const dropped = counter('pbs_bids_dropped_total', 'Why relays had no bid in the running.', 'relay', 'reason')
  const benched = counter('pbs_relays_benched_total', 'Times that a relay won and withheld.', 'relay')
  const events = {
    late: counter('pbs_late_requests_total', 'Requests for a bid that came too late in the slot to ask any relay.'),
    unchecked: counter('pbs_unchecked_auctions_total', 'Auctions without the answer of a node to check against.'),
    unproven: counter(
      'pbs_unproven_auctions_total',
      'Auctions of delegated slots in which no bid had a proof that holds.',
    ),
    undelivered: counter('pbs_undelivered_blocks_total', 'Signed blocks that no relay delivered.'),
  }

  return {
    relayAnswered(endpoint, relay, status, ms) {
      const labels = { endpoint: tag(endpoint), [relayLabel]: relay }
      relayStatuses.inc({ http_status_code: status, ...labels })
      if (ms !== undefined) latency.observe(labels, isMevBoost ? ms : ms / 1000)
    },
    answered: (endpoint, status) => ownStatuses.inc({ http_status_code: status, endpoint: tag(endpoint) }),
    called: (endpoint, ms) => mevBoost?.intoSlot.observe({ endpoint: tag(endpoint) }, ms),
    bid(relay, slot, wei) {
      lastSlot.set({ [relayLabel]: relay }, slot)
      mevBoost?.values.observe({ relay }, Number(wei) / 1e18)
      commitBoost?.value.set({ relay_id: relay }, Number(wei / 10n ** 9n))
    },
    won: (wei) => mevBoost?.winning.observe(Number(wei)),
    dropped(relay, reason) {
      dropped.inc({ relay, reason })
      if (reason === 'below-minimum') mevBoost?.belowMinimum.inc({ relay })
    },
    lacksVersion2: (relay) => commitBoost?.noVersion2.inc({ relay_id: relay }),
    count: (event) => events[event].inc(),
    benched: (relay) => benched.inc({ relay }),
  }
}
