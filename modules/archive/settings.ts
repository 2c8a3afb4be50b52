import { httpUrlSchema, moduleNameSchema } from 'redoubt/ethereum'
import * as z from 'zod'

/** Rows are stored in pieces of up to this many, and a batch is made of whole pieces. */
export const PIECE_ROWS = 1000

/** Whose records leave the enclave cannot be left to an operator. */
export const measuredSchema = z.object({ sources: z.array(moduleNameSchema).min(1).max(64).default(['builder']) })

export const settingsSchema = z.strictObject({
  ...measuredSchema.shape,
  clickhouse_url: httpUrlSchema.optional(),
  database: z
    .string()
    .regex(/^[A-Za-z_]\w{0,63}$/, 'must have only letters, digits and "_", and not start with a digit')
    .default('redoubt'),
  batch_rows: z.int().min(PIECE_ROWS).max(1_000_000).default(20_000),
  batch_mib: z.int().min(1).max(32).default(8),
  flush_ms: z.int().min(10).max(600_000).default(1000),
  spool_mib: z.int().min(1).default(512),
})

export type Settings = z.output<typeof settingsSchema>
