// Says where two logs of one format part ways.

import { toHex } from '../../base/bytes.js'
import { canonicalJson, type Json, type JsonObject } from '../../base/canonical-json.js'
import { isRecord } from '../../base/fields.js'
import { printable } from '../../base/malformed.js'
import type { LogEvent, Replay } from './events.js'

/** A sentence on the first event in `register` that differs, counting from 1. Undefined if none does. */
export function firstDifference(found: Replay, expected: Replay, register: string): string | undefined {
  const ours = eventsIn(found, register)
  const theirs = eventsIn(expected, register)
  for (let index = 0; index < Math.max(ours.length, theirs.length); index++) {
    const finding = compare(ours[index], theirs[index])
    if (finding) return `The first difference is at event ${index + 1} of ${register.toUpperCase()}: ${finding}.`
  }
  return undefined
}

function eventsIn({ events }: Replay, name: string): LogEvent[] {
  return events.filter(({ register }) => register === name)
}

function compare(found: LogEvent | undefined, expected: LogEvent | undefined): string | undefined {
  if (found && expected?.digest.equals(found.digest)) return undefined
  if (found?.content === undefined || found.label !== expected?.label) {
    return `the log has ${describe(found)}, where the expected log has ${describe(expected)}`
  }
  const field = differingField(found.content, expected.content, [])
  return `${found.label} has ${field ?? `the digest ${toHex(found.digest)}, where the expected log has ${toHex(expected.digest)}`}`
}

function describe(event: LogEvent | undefined): string {
  if (!event) return 'no more events'
  return event.content === undefined ? `${event.label} with digest ${toHex(event.digest)}` : event.label
}

const isObject = (value: Json | undefined): value is JsonObject => isRecord(value)

function differingField(
  found: Json | undefined,
  expected: Json | undefined,
  path: readonly string[],
): string | undefined {
  if (isObject(found) && isObject(expected)) {
    const member = (object: JsonObject, key: string) => (Object.hasOwn(object, key) ? object[key] : undefined)
    for (const key of new Set([...Object.keys(found), ...Object.keys(expected)])) {
      const field = differingField(member(found, key), member(expected, key), [...path, key])
      if (field) return field
    }
    return undefined
  }
  const show = (value: Json | undefined): string => (value === undefined ? 'nothing' : canonicalJson(value))
  const ours = show(found)
  const theirs = show(expected)
  if (ours === theirs) return undefined
  return `${printable(ours)} in ${printable(path.join('.'))}, where the expected log has ${printable(theirs)}`
}
