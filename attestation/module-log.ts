import * as z from 'zod'
import { type Hex, sha384 } from '../base/bytes.js'
import { canonicalJson, type Json, type JsonObject } from '../base/canonical-json.js'
import { CodedError, messageOf } from '../base/coded-error.js'
import { isRecord } from '../base/fields.js'
import { hexSchema } from '../base/hex-schema.js'
import { Malformed, parseJson, parseShape, printable } from '../base/malformed.js'
import { textOf } from '../base/text.js'
import { parseAs, VerificationError } from './errors.js'
import type { Grants, ManifestEvent, ModuleEvent, RuntimeEvent, Workload } from './module-events.js'
import { replay } from './register.js'

export type ModuleLog = {
  /** Canonical JSON: `{ format: 1, events }`. */
  readonly text: string
  /** One for each event, to be extended in order. */
  readonly digests: Buffer[]
  /** What a register holds after them, starting from zero. */
  readonly register: Buffer
}

export const MAX_LOG_BYTES = 16 * 1024 * 1024

const FORMAT = 1
const DOMAIN = `redoubt/module-log/${FORMAT}\0`

// Verifiers print these, so they may not hold control characters. One that is unassigned passes, since the enclave's
// Node may know a newer Unicode than the verifier's.
const label = z.string().regex(/^[\P{C}\p{Cn}]{1,1024}$/u, 'expected 1 to 1024 printable characters')
const labels = z.array(label)
/** In the case in which it is written, since the digests cover that. */
function hex(size: number): z.ZodType<Hex> {
  const schema = hexSchema(size)
  return z.custom<Hex>((value) => schema.safeParse(value).success, `expected ${size} bytes in hex`)
}
const object = z.custom<JsonObject>(isRecord, 'expected an object')

// Every object is strict: a grant that this version cannot show must not pass unseen.
const clientRules = z.strictObject({
  policy: z.custom<Json>(),
  workloadIds: z.array(hex(32)),
  trustRoot: z.string(),
  pccs: label,
  offline: z.literal(true),
})
const listenGrant = z.strictObject({
  address: label,
  tls: z.enum(['attested', 'none']),
  hosts: labels,
  http2: z.literal(true).optional(),
  internal: z.literal(true).optional(),
  messageLayout: z.literal(2).optional(),
  clients: clientRules.partial().optional(),
})
const grants: z.ZodType<Grants> = z.strictObject({
  calls: labels,
  connect: z.array(z.union([label, z.strictObject({ secret: label }), z.strictObject({ parameter: label })])),
  listen: z.record(label, listenGrant),
  secrets: labels,
  parameters: labels,
  store: z.boolean(),
  logs: z.boolean(),
  flashtestation: z.boolean(),
  memory: z.int().nonnegative(),
  peers: z.literal(true).optional(),
  program: z.literal(true).optional(),
  scratch: z.int().positive().optional(),
  data: z.literal(true).optional(),
})
const runtimeEvent: z.ZodType<RuntimeEvent> = z.strictObject({
  type: z.literal('runtime'),
  version: label,
  hash: hex(32),
  sandbox: z.boolean(),
})
const manifestEvent: z.ZodType<ManifestEvent> = z.strictObject({
  type: z.literal('manifest'),
  name: label,
  operators: z.array(hex(20)),
  storeKey: z.enum(['operator', 'enclave']),
  host: object,
})
const moduleEvent: z.ZodType<ModuleEvent> = z.strictObject({
  type: z.literal('module'),
  name: label,
  hash: hex(32),
  settings: object,
  grants,
})
const envelope = z.object({ format: z.number(), events: z.unknown().optional() })

function encode({ runtime, manifest, modules }: Workload): ModuleLog {
  // The closing event shows that nothing was left off the end.
  const events: Json[] = [runtime, manifest, ...modules, { type: 'end', modules: modules.length }]
  const texts = events.map(canonicalJson)
  const digests = texts.map((text) => sha384(DOMAIN, text))
  return { text: `{"events":[${texts.join(',')}],"format":${FORMAT}}`, digests, register: replay(digests) }
}

/** The log that measures `workload`. Refuses one that a verifier would refuse. */
export function buildModuleLog(workload: Workload): ModuleLog {
  const modules = workload.modules.toSorted((a, b) => (a.name < b.name ? -1 : 1))
  try {
    return decode(encode({ ...workload, modules }).text).log
  } catch (error) {
    throw new CodedError('WORKLOAD_INVALID', `The workload cannot be measured: ${messageOf(error)}`)
  }
}

export type ParsedLog = { readonly workload: Workload; readonly log: ModuleLog }

/** Reads and replays a log from outside. It means nothing until its `register` is found in a quote. */
export function parseModuleLog(input: string | Uint8Array): ParsedLog {
  return parseAs('EVENT_LOG_MALFORMED', 'The module log', () => {
    try {
      return decode(input)
    } catch (error) {
      const code = error instanceof CodedError ? error.code : undefined
      if (code === 'TEXT_ENCODING') throw new Malformed('it is neither text nor a CCEL')
      if (code === 'JSON_NUMBER') throw new Malformed('a number is out of range')
      throw error
    }
  })
}

function decode(input: string | Uint8Array): ParsedLog {
  if (Buffer.byteLength(input) > MAX_LOG_BYTES) throw new Malformed(`it is over the limit of ${MAX_LOG_BYTES} bytes`)
  const text = textOf(input, 'The module log').trim()
  const { format, events } = parseShape(envelope, parseJson(text))
  if (format !== FORMAT) {
    throw new VerificationError(
      'EVENT_LOG_UNSUPPORTED',
      `The module log has format ${format}; this version reads format ${FORMAT}. Update Redoubt.`,
    )
  }
  if (!Array.isArray(events) || events.at(-1)?.type !== 'end') throw new Malformed('it lacks its closing event')
  const workload: Workload = {
    runtime: readEvent(runtimeEvent, events, 0),
    manifest: readEvent(manifestEvent, events, 1),
    modules: events.slice(2, -1).map((_, index) => readEvent(moduleEvent, events, index + 2)),
  }
  workload.modules.reduce((previous, { name }) => {
    if (name <= previous) throw new Malformed(`the module "${printable(name)}" is repeated or out of order`)
    return name
  }, '')
  // The digests come from the values that are shown, and the text must be the one spelling of those values.
  const log = encode(workload)
  if (log.text !== text) throw new Malformed('it is not the canonical JSON of its events and their count')
  return { workload, log }
}

function readEvent<T>(schema: z.ZodType<T>, events: readonly unknown[], index: number): T {
  const result = schema.safeParse(events[index])
  if (result.success) return result.data
  const [issue] = result.error.issues
  const place = ['events', index, ...(issue?.path ?? [])].join('.')
  if (issue?.code !== 'unrecognized_keys') throw new Malformed(printable(`${place}: ${issue?.message}`))
  throw new VerificationError(
    'EVENT_LOG_UNSUPPORTED',
    `The module log has ${printable(`${place}.${issue.keys[0]}`)}, which this version does not know and so cannot show. Update Redoubt.`,
  )
}
