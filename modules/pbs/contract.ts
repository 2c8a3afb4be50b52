/**
 * What the PBS module tells other modules, and serves under `/redoubt/v1/`.
 *
 * @module
 */
import { recordsContract } from 'redoubt/archive'
import { defineContract, type Schema } from 'redoubt/module'
import * as z from 'zod'
import { relayReportSchema, slotQuerySchema, slotRecordSchema } from './record-schemas.js'
import type { RelayReport, SlotQuery, SlotRecord } from './records.js'

export type {
  AuctionRecord,
  BidRecord,
  DeliveryRecord,
  DropReason,
  Moment,
  RelayReport,
  SlotQuery,
  SlotRecord,
  SubmissionRecord,
} from './records.js'

/** The names of the services in `pbsContract`. */
export const SERVICES = ['slots', 'relays', 'records'] as const

/**
 * The PBS module's services. `records` is for the archive.
 *
 * @example
 * const [latest] = await clientOf(pbsContract, context.bus, 'pbs').slots({ limit: 1 })
 */
export const pbsContract = defineContract({
  /** What happened in one slot, or in the latest ones, the latest first. */
  slots: {
    request: slotQuerySchema as Schema<SlotQuery, SlotQuery | undefined>,
    reply: z.array(slotRecordSchema) as Schema<SlotRecord[], SlotRecord[]>,
  },
  /** What is known of each relay. */
  relays: { reply: z.array(relayReportSchema) as Schema<RelayReport[], RelayReport[]> },
  ...recordsContract,
})
