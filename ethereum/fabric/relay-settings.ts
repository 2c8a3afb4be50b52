import * as z from 'zod'
import { httpUrlSchema } from '../settings.js'

/** Relays with the Constraints API, each under the specification's routes or the reference code's. */
export const constraintsRelaysSchema = z
  .array(
    z.strictObject({
      id: z.string().min(1).max(256).optional(),
      url: httpUrlSchema,
      api: z.enum(['spec', 'reference']).default('spec'),
    }),
  )
  .min(1, 'needs at least one relay')
  .max(64)
