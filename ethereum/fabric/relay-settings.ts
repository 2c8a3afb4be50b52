import * as z from 'zod'
import { httpUrl } from '../settings.js'

/** Relays with the Constraints API, each under the specification's routes or the reference code's. */
export const relaysSchema = z
  .array(
    z.strictObject({
      id: z.string().min(1).max(256).optional(),
      url: httpUrl,
      api: z.enum(['spec', 'reference']).default('spec'),
    }),
  )
  .min(1, 'needs at least one relay')
  .max(64)
