// dstack's JSON log: the firmware's events, then those that the guest extended at run time.
import * as z from 'zod'
import { uintLE } from '../../base/binary.js'
import { parseHex, sha384, toHex } from '../../base/bytes.js'
import { canonicalJson } from '../../base/canonical-json.js'
import { Malformed, parseShape, printable } from '../../base/malformed.js'
import { REGISTER_BYTES } from '../register.js'
import { type LogEvent, type Replay, replayEvents } from './events.js'
import { labelOf } from './tcg.js'

const RUNTIME_EVENT = 0x08000001
const MAX_EVENTS = 65_536

const eventSchema = z.object({
  imr: z.int().min(0).max(3),
  event_type: z.uint32(),
  digest: z.string().default(''),
  event: z.string(),
  event_payload: z.string(),
  version: z.literal([1, 2]).default(1),
})

export function readDstackLog(list: readonly unknown[]): Replay {
  if (list.length > MAX_EVENTS) throw new Malformed(`it has more events than the limit of ${MAX_EVENTS}`)
  const events = list.map((entry, index) => {
    try {
      return readEvent(parseShape(eventSchema, entry))
    } catch (error) {
      throw error instanceof Malformed ? new Malformed(`in event ${index}, ${error.message}`) : error
    }
  })
  return replayEvents('dstack', events, 'sha384')
}

function readEvent(entry: z.infer<typeof eventSchema>): LogEvent {
  const { event: name, event_type: type } = entry
  const register = `rtmr${entry.imr}`
  const payload = parseHex(entry.event_payload)
  if (!payload) throw new Malformed('event_payload is not hex')
  if (type !== RUNTIME_EVENT) {
    const digest = parseHex(entry.digest, REGISTER_BYTES)
    if (!digest) throw new Malformed(`digest is not ${REGISTER_BYTES} bytes in hex`)
    return { register, digest, label: labelOf(type, payload) }
  }
  // The stated digest is passed over: with it, the name and payload could be anything.
  const digest =
    entry.version === 1
      ? sha384(uintLE(4, type), ':', name, ':', payload)
      : sha384(canonicalJson({ name, type, payload: payload.toString('hex') }))
  return {
    register,
    digest,
    label: `the run-time event "${printable(name)}"`,
    content: { name, payload: toHex(payload) },
  }
}
