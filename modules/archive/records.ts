import { defineContract, type Hex, type Schema } from 'redoubt/module'
import * as z from 'zod'

export const PAGE_RECORDS = 10_000

/** Amounts are wei, in decimal. */
export type Rows = {
  readonly blocks: {
    readonly slot: number
    readonly block_number: number
    readonly block_hash: Hex
    readonly parent_hash: Hex
    readonly proposer: Hex
    readonly fee_recipient: Hex
    readonly value: string
    readonly gas_used: number
    readonly transactions: number
    readonly constraints: number
    readonly proven: boolean
  }
  readonly bids: {
    readonly slot: number
    readonly relay: string
    readonly outcome: string
    readonly block_hash?: Hex | undefined
    readonly value?: string | undefined
    readonly detail?: string | undefined
  }
  readonly bundles: {
    readonly bundle_hash: Hex
    readonly signer: Hex
    readonly status: string
    readonly block_number: number
    readonly arrival_us: number
    readonly first_builder: string
    /** Those that are in the block. The archive drops them unless the status is `landed`. */
    readonly landed_transactions?: readonly Hex[] | undefined
  }
  readonly commitments: {
    readonly slot: number
    readonly request_hash: Hex
    readonly commitment_type: number
    readonly sender: Hex
    readonly signature: Hex
  }
}

/** Of two with one `id`, only one is kept. `time_ms` is when the archive got it, unless given. */
export type ArchiveRecord = {
  [table in keyof Rows]: Rows[table] & { readonly table: table; readonly id?: string; readonly time_ms?: number }
}[keyof Rows]

/** What a source's service `records` takes, except at first. Those of that run before `next` are stored, and may go. */
export type Cursor = { readonly run: string; readonly next: number }

/** `run` is new whenever the source starts counting anew, and `first` is the number of the first record. */
export type RecordPage = { readonly run: string; readonly first: number; readonly records: readonly ArchiveRecord[] }

// Whatever is not a cursor reads from the start.
const cursor = z.object({ run: z.string(), next: z.number() }).optional().catch(undefined)

// The archive checks each record by itself, so that one which does not fit its table costs no other.
const page = z.object({
  run: z.string().regex(/^[!-~]{1,64}$/),
  first: z.int().min(0),
  records: z.array(z.unknown()).max(PAGE_RECORDS),
})

/**
 * The service through which the archive reads a source. A source spreads it into its own contract.
 *
 * @example
 * let outbox: Outbox
 * export default defineModule({
 *   name: 'source',
 *   contract: defineContract({ ...recordsContract }),
 *   services: { records: (cursor) => outbox.read(cursor) },
 *   start({ clock }) {
 *     outbox = new Outbox(clock)
 *   },
 * })
 */
export const recordsContract = defineContract({
  records: {
    request: cursor as Schema<Cursor | undefined, Cursor | undefined>,
    reply: page as Schema<RecordPage, RecordPage>,
  },
})
