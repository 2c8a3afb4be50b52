// The only thing that the signer ever states. A caller chooses nothing in it but the challenge.

import { hexSchema } from 'redoubt/ethereum'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'

const TYPE = 'redoubt/signer/generated-key'

export const statementSchema = z.strictObject({
  type: z.literal(TYPE),
  format: z.literal(1),
  key: z.union([hexSchema(48), hexSchema(20)]),
  /** False if this very process generated it. True if the store says that an earlier one did. */
  recalled: z.boolean(),
  challenge: hexSchema(32).optional(),
})

export function keyStatement(key: Hex, recalled: boolean, challenge: Hex | undefined): string {
  return JSON.stringify({ type: TYPE, format: 1, key, recalled, challenge })
}
