// Every field that can leave the enclave. A record's other fields are dropped.

import { hexSchema } from 'redoubt/ethereum'
import * as z from 'zod'
import type { Rows } from './contract.js'

const TEXT_CHARACTERS = 1024
/** The end of ClickHouse's DateTime. */
const LAST_TIME_MS = 2 ** 32 * 1000 - 1

type Column = readonly [clickhouse: string, schema: z.ZodType]

const count: Column = ['UInt64', z.int().min(0)]
const flag: Column = ['UInt8', z.boolean().transform(Number)]
const hex = (bytes: number): Column => ['String', hexSchema(bytes)]
/** As text, since UInt256 is not in every release. */
const wei: Column = ['String', z.string().regex(/^\d{1,78}$/)]
/** Through UTF-8, which mends the lone surrogates for which ClickHouse would refuse a whole batch. */
const text: Column = [
  'String',
  z.string().transform((given) => Buffer.from(given.slice(0, TEXT_CHARACTERS)).toString()),
]
const orEmpty = ([type, schema]: Column): Column => [type, schema.default('')]

const TABLES = {
  blocks: {
    slot: count,
    block_number: count,
    block_hash: hex(32),
    parent_hash: hex(32),
    proposer: hex(48),
    fee_recipient: hex(20),
    value: wei,
    gas_used: count,
    transactions: count,
    constraints: count,
    proven: flag,
  },
  bids: {
    slot: count,
    relay: text,
    outcome: text,
    block_hash: orEmpty(hex(32)),
    value: orEmpty(wei),
    detail: orEmpty(text),
  },
  bundles: {
    bundle_hash: hex(32),
    signer: hex(20),
    status: text,
    block_number: count,
    arrival_us: count,
    first_builder: text,
    landed_transactions: ['Array(String)', z.array(hexSchema(32)).max(100).default([])],
  },
  commitments: { slot: count, request_hash: hex(32), commitment_type: count, sender: hex(20), signature: hex(65) },
} satisfies { [table in keyof Rows]: Record<keyof Rows[table], Column> }

export type Table = keyof typeof TABLES

export const TABLE_NAMES = Object.keys(TABLES) as Table[]

const headSchema = z.object({
  table: z.enum(TABLE_NAMES),
  id: z
    .string()
    .regex(/^[!-~]{1,200}$/)
    .optional(),
  time_ms: z.int().min(0).max(LAST_TIME_MS).optional(),
})
const schemas = new Map(
  TABLE_NAMES.map((table) => [
    table,
    z.object(Object.fromEntries(Object.entries(TABLES[table]).map(([name, [, schema]]) => [name, schema]))),
  ]),
)

export function columnsOf(table: Table): string[] {
  const own = Object.entries(TABLES[table]).map(([name, [type]]) => `${name} ${type}`)
  return ['id String', 'time DateTime', 'time_ms UInt64', 'enclave String', 'source String', ...own]
}

/** `place` is the record's in its source's run, and `nowMs` dates a record that has no time of its own. */
export type Provenance = {
  readonly enclave: string
  readonly source: string
  readonly place: string
  readonly nowMs: number
}

/** A record as a line of JSON, or the name of the field that is wrong with it. */
export function lineOf(
  record: unknown,
  { enclave, source, place, nowMs }: Provenance,
): { table: Table; line: string } | string {
  const head = headSchema.safeParse(record)
  const fields = head.data && schemas.get(head.data.table)?.safeParse(record)
  if (!head.data || !fields?.data) return String((head.error ?? fields?.error)?.issues[0]?.path[0] ?? 'table')
  const { table, id = place, time_ms = nowMs } = head.data
  const row = { id: `${source}/${id}`, time: Math.floor(time_ms / 1000), time_ms, enclave, source, ...fields.data }
  const secret = table === 'bundles' && fields.data.status !== 'landed' && { landed_transactions: [] }
  return { table, line: JSON.stringify({ ...row, ...secret }) }
}
