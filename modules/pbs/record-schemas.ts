import { hexSchema } from 'redoubt/ethereum'
import * as z from 'zod'
import { LIMITS } from './limits.js'
import type { BidRecord, DeliveryRecord, RelayReport, SlotQuery, SlotRecord } from './records.js'

export const slotQuerySchema: z.ZodType<SlotQuery> = z
  .strictObject({ slot: z.int().min(0).optional(), limit: z.int().min(1).max(LIMITS.recordRead).optional() })
  .default({})

const moment = { time: z.number(), msIntoSlot: z.number().optional() }
const detail = z.string().optional()

/** Any text, so that a caller which was built against one release can read the outcomes that a later one adds. */
const outcome = <Outcome extends string>() => z.custom<Outcome>((value) => typeof value === 'string', 'must be text')

const bid = z.object({
  ...moment,
  relay: z.string(),
  outcome: outcome<BidRecord['outcome']>(),
  detail,
  value: z.string().optional(),
  blockHash: hexSchema(32).optional(),
})

const auction = z.object({
  ...moment,
  parentHash: hexSchema(32),
  proposer: hexSchema(48),
  mux: z.string().optional(),
  outcome: z.enum(['bid', 'no-bid', 'late']),
  durationMs: z.number(),
  unchecked: z.array(z.enum(['beacon', 'parent'])),
  constraints: z.enum(['proven', 'unproven']).optional(),
  bids: z.array(bid),
})

const delivery = z.object({
  ...moment,
  relay: z.string(),
  won: z.boolean(),
  outcome: outcome<DeliveryRecord['outcome']>(),
  attempts: z.int(),
  detail,
})

const submission = z.object({
  ...moment,
  version: z.literal([1, 2]),
  blockHash: hexSchema(32),
  deliveredBy: z.string().optional(),
  published: z.boolean().optional(),
  relays: z.array(delivery),
  benched: z.array(z.string()),
})

export const slotRecordSchema: z.ZodType<SlotRecord> = z.object({
  slot: z.int(),
  auctions: z.array(auction),
  submissions: z.array(submission),
})

export const relayReportSchema: z.ZodType<RelayReport> = z.object({
  id: z.string(),
  pubkey: hexSchema(48),
  attested: z.boolean(),
  status: z.object({ time: z.number(), up: z.boolean(), detail }).optional(),
  registrations: z.object({ time: z.number(), sent: z.int(), accepted: z.int(), detail }).optional(),
  benchedUntil: z.number().optional(),
})
