import type { Hex } from 'redoubt/module'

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
