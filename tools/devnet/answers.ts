// What the relay's routes answer with.

import { reasonOf } from '../../base/coded-error.js'
import { MEDIA_TYPES, writeJson } from '../../ethereum/consensus/encodings.js'

export type Answer = { readonly status: number; readonly type?: string; readonly body?: Uint8Array | string }

export const json = (value: unknown, status = 200): Answer => ({
  status,
  type: MEDIA_TYPES.json,
  body: writeJson(value),
})

/** Puts `verdict` before the reason of a failure. */
export function refusing<Result>(verdict: string, step: () => Promise<Result>): Promise<Result> {
  return step().catch((error: unknown) => {
    throw new Error(`${verdict}: ${reasonOf(error)}`)
  })
}
