/**
 * What the builder tells senders and ordering modules.
 *
 * @module
 */
import { recordsContract } from 'redoubt/archive'
import { defineContract, type Hex, type Schema } from 'redoubt/module'
import * as z from 'zod'

/** The secret that holds the private key of the blocks' coinbase. */
export const COINBASE_SECRET = 'coinbase-key'

/** When a request came, in Unix microseconds, and to which run of which builder, by a random name. */
export type Arrival = { readonly time: number; readonly builder: string }

/** The result of `redoubt_bundleStatus`. */
export type BundleStatus = {
  /** `bid`, only under `live_status`, is in the latest block that was offered to the relays. `landed` is on the chain. */
  readonly status: 'pending' | 'bid' | 'landed' | 'missed' | 'cancelled' | 'replaced' | 'evicted' | 'unknown'
  /** Why it was left out when it was last tried, or why its block was not the chain's. */
  readonly reason?: string | undefined
  readonly blockNumber?: Hex | undefined
  /** The bundle's identity, as rbuilder computes it. */
  readonly uuid?: string | undefined
  /** Under `share_orders`, at the first builder that had it. */
  readonly arrival?: Arrival | undefined
}

/** An assertion that a transaction breaks. */
export type Violation = {
  /** The Keccak-256 of its creation bytecode and arguments. */
  readonly id: Hex
  readonly adopter: Hex
  /** The selector of the function that failed. Undefined if the assertion could not be loaded. */
  readonly function: Hex | undefined
  readonly reason: string
}

/** A bundle or a lone transaction, as an ordering module sees it. */
export type Candidate = {
  readonly id: string
  /** When it runs alone on the parent's state, as are the logs. Undefined while it waits for an earlier nonce. */
  readonly profit: bigint | undefined
  readonly gas: bigint | undefined
  /** False while it waits, or if some logs are over a limit. A rule that reads logs can be dodged by such an order. */
  readonly hasAllLogs: boolean
  readonly transactions: readonly (Readonly<Record<'nonce' | 'value' | 'gasLimit' | 'maxFee' | 'maxTip', bigint>> & {
    readonly hash: Hex
    readonly from: Hex
    readonly to: Hex | undefined
    readonly data: Hex
    readonly logs: readonly { readonly address: Hex; readonly topics: readonly Hex[]; readonly data: Hex }[]
  })[]
}

/** What an ordering module's service `rank` takes. The orders are in the order of their arrival. */
export type RankRequest = {
  readonly block: Readonly<Record<'number' | 'timestamp' | 'baseFee', bigint>> & { readonly parentHash: Hex }
  readonly orders: readonly Candidate[]
}

/** One for each order. The highest goes first, and null keeps it out. */
export type RankReply = { readonly scores: readonly (bigint | null)[] }

// A batch holds thousands of these, and the builder has checked their digits.
const hex = z.custom<Hex>((text) => typeof text === 'string' && text.startsWith('0x'), 'must be hex, starting with 0x')

const transaction = z.object({
  hash: hex,
  from: hex,
  to: hex.optional(),
  nonce: z.bigint(),
  value: z.bigint(),
  data: hex,
  gasLimit: z.bigint(),
  maxFee: z.bigint(),
  maxTip: z.bigint(),
  logs: z.array(z.object({ address: hex, topics: z.array(hex), data: hex })),
})

const candidate = z.object({
  id: z.string(),
  profit: z.bigint().optional(),
  gas: z.bigint().optional(),
  hasAllLogs: z.boolean(),
  transactions: z.array(transaction),
})

const rankRequest = z.object({
  block: z.object({ number: z.bigint(), timestamp: z.bigint(), baseFee: z.bigint(), parentHash: hex }),
  orders: z.array(candidate),
})

const rankReply = z.object({ scores: z.array(z.union([z.bigint(), z.int().transform(BigInt), z.null()])) })

/**
 * The service that an ordering module offers to the builder. A score may also be a whole number.
 *
 * @example
 * export default defineModule({
 *   name: 'first-come',
 *   contract: orderingContract,
 *   services: { rank: ({ orders }) => ({ scores: orders.map((_, at) => -at) }) },
 *   start() {},
 * })
 */
export const orderingContract = defineContract({
  rank: {
    request: rankRequest as Schema<RankRequest, RankRequest>,
    reply: rankReply as Schema<RankReply, { readonly scores: readonly (bigint | number | null)[] }>,
  },
})

/**
 * The builder's services: its records, for an archive.
 *
 * @example
 * const { records } = await clientOf(builderContract, context.bus, 'builder').records()
 */
export const builderContract = defineContract({ ...recordsContract })
