import { hash } from 'node:crypto'
import type { Hex } from 'redoubt/module'
import * as z from 'zod'
import { chainSchema } from '../ethereum/chains.js'
import { hexOf, toHex } from '../ethereum/hex.js'

const signingId = hexOf(32).refine((id) => BigInt(id) !== 0n, 'must not be zero')

export const settingsSchema = z.strictObject({
  chain: chainSchema,
  /** By module name. */
  callers: z.record(z.string(), z.strictObject({ signing_id: signingId })).default({}),
})

export type Settings = z.output<typeof settingsSchema>

/** The ID that the manifest gives a module, or else one derived from the module's name. */
export function signingIdOf({ callers }: Pick<Settings, 'callers'>, module: string): Hex {
  const given = Object.hasOwn(callers, module) ? callers[module] : undefined
  return given?.signing_id ?? toHex(hash('sha256', `redoubt/signing-id/1/${module}`, 'buffer'))
}
