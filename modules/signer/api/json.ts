// JSON whose integers are exact up to 2^64 - 1. Node 20's JSON.parse has no way to keep them.

import { HttpError, isRecord } from 'redoubt/module'
import type * as z from 'zod'

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g
const JSON_TYPE = /^application\/([\w.-]+\+)?json\s*(;|$)/i

/** In a top-level object, each number that is written as up to 20 plain digits becomes a bigint. */
function parseExact(text: string): unknown {
  const value: unknown = JSON.parse(text)
  if (!isRecord(value)) return value
  // The text is valid JSON by now, so quoting its numbers cannot change its shape.
  const quoted = JSON.parse(text.replace(STRING_OR_NUMBER, (token) => (token[0] === '"' ? token : `"${token}"`)))
  const members = Object.entries(value).map(([key, member]) => {
    const isInteger = typeof member === 'number' && /^\d{1,20}$/.test(quoted[key])
    return [key, isInteger ? BigInt(quoted[key]) : member]
  })
  return Object.fromEntries(members)
}

/** The statuses are those of Commit-Boost's web framework. No refusal quotes the body, which may hold secrets. */
export function readJson<Value>(schema: z.ZodType<Value>, body: Buffer, contentType = ''): Value {
  if (!JSON_TYPE.test(contentType)) throw new HttpError(415, 'Expected request with `Content-Type: application/json`')
  let value: unknown
  try {
    value = parseExact(body.toString())
  } catch {
    throw new HttpError(400, 'Failed to parse the request body as JSON')
  }
  const result = schema.safeParse(value)
  if (result.success) return result.data
  const [issue] = result.error.issues
  const problem = `${issue?.path.join('.') || 'the body'}: ${issue?.message}`
  throw new HttpError(422, `Failed to deserialize the JSON body into the target type: ${problem}`)
}
