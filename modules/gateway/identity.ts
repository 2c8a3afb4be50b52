import { hexSchema } from 'redoubt/ethereum'
import * as z from 'zod'

/** What the gateway says of itself, on the bus and on its listener. */
export const identitySchema = z.object({
  delegate: hexSchema(48),
  committer: hexSchema(20),
  chain: z.object({
    chain_id: z.int(),
    genesis_fork_version: hexSchema(4),
    genesis_time_secs: z.int(),
    slot_time_secs: z.number(),
  }),
})
