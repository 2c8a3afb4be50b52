import type { RelayReport } from '../records.js'
import type { Sidecar } from '../sidecar.js'

export function relaysReport({ relays, bench, settings }: Sidecar): RelayReport[] {
  return relays.all.map((relay) => ({
    id: relay.id,
    pubkey: relay.pubkey,
    attested: relay.settings.attestation !== undefined,
    status: relay.link.status,
    registrations: relay.link.registrations,
    benchedUntil: bench.until(relay, settings.bench_seconds),
  }))
}
