import type { RecordRange, RecordReply } from '../bus/messages.js'
import { LIMITS } from '../limits.js'
import { badRequest } from './refusal.js'

function numberIn(query: URLSearchParams, name: string, least: number, most: number): number | undefined {
  const text = query.get(name)
  if (text === null) return undefined
  if (/^\d+$/.test(text) && Number(text) >= least && Number(text) <= most) return Number(text)
  throw badRequest(`${name} must be a whole number from ${least} to the limit of ${most}`)
}

/** The part of a record that `from` and `limit` ask for, with the API's field names. */
export async function recordAnswer(
  query: URLSearchParams,
  read: (range: RecordRange) => Promise<RecordReply>,
): Promise<unknown> {
  const { entries, first, next, lastNonce } = await read({
    from: numberIn(query, 'from', 0, Number.MAX_SAFE_INTEGER),
    limit: numberIn(query, 'limit', 1, LIMITS.recordRead),
  })
  return {
    entries: entries.map(({ objectRoot, signingId, ...entry }) => ({
      ...entry,
      object_root: objectRoot,
      module_signing_id: signingId,
    })),
    first,
    next,
    last_nonce: lastNonce,
  }
}
