// What the module tells operators over HTTP, and other modules over the bus.
import { CodedError } from 'redoubt/module'
import * as z from 'zod'
import type { RelayReport, SlotRecord } from './contract.js'
import { LIMITS } from './limits.js'
import type { Sidecar } from './sidecar.js'

const slotQuery = z
  .strictObject({ slot: z.int().min(0).optional(), limit: z.int().min(1).max(LIMITS.recordRead).optional() })
  .default({})

export function slotsReport({ records }: Sidecar, query: unknown): SlotRecord[] {
  const { data, error } = slotQuery.safeParse(query)
  if (data) return records.read(data)
  const [issue] = error.issues
  throw new CodedError('REQUEST_INVALID', `${issue?.path.join('.') || 'The request'}: ${issue?.message}.`)
}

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
