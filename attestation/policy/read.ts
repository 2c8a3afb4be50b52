import * as z from 'zod'
import type { JsonObject } from '../../base/canonical-json.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { Malformed, parseJson, parseShape, printable } from '../../base/malformed.js'
import { nearest } from '../../base/nearest.js'
import { textOf } from '../../base/text.js'
import { PLATFORM_KINDS, TCB_STATUSES } from '../verified.js'
import { computeWorkloadIds } from '../workload-id.js'
import { pastedHexOf, readMeasurements } from './flashbots.js'
import type { Policy } from './policy.js'

export const MAX_POLICY_BYTES = 8 * 1024 * 1024

/** A policy or a Flashbots measurements file: parsed, or as JSON in text or bytes. */
export type PolicyInput = string | Uint8Array | object

const names = z.array(z.string())
const hashes = z.preprocess((value) => [value].flat(), z.array(pastedHexOf(32)).min(1))
const bits = z.array(z.int().min(0).max(63))
const yes = z.literal(true)

const NAME = '[A-Za-z][\\w-]{0,63}'

/** An entry that no grant could ever be would make `never` forbid nothing. */
function entries(pattern: string, expected: string) {
  return z.array(z.string().regex(new RegExp(`^(${pattern})$`), `expected ${expected}`))
}

const lists = {
  calls: entries(`${NAME}\\.(${NAME}|\\*)`, '"<module>.<service>" or "<module>.*"'),
  connect: entries(
    'operator-chosen|([a-z0-9_.-]+|\\[[0-9a-f:.]+\\]):[1-9]\\d{0,4}',
    '"host:port" in lower case, or "operator-chosen"',
  ),
  listen: entries(NAME, 'the name of a listener within its module, such as "api"'),
  secrets: entries(NAME, 'the name of a secret within its module, such as "keystores"'),
}

const orAny = (list: z.ZodType<string[]>) =>
  z.union([z.literal(true), z.array(z.unknown())], 'expected a list, or true for any').transform((value, context) => {
    if (value === true) return value
    const { data, error } = list.safeParse(value)
    for (const { path, message } of error?.issues ?? []) context.addIssue({ code: 'custom', path, message })
    return data ?? z.NEVER
  })

// Strict throughout: a misspelt rule would otherwise ask for nothing.
const moduleRule = z
  .strictObject({
    hash: hashes,
    settings: z.record(z.string(), z.json()).transform((value) => value as JsonObject),
    optional: z.boolean(),
    only: z.strictObject(lists).partial(),
    never: z
      .strictObject({
        calls: orAny(lists.calls),
        connect: orAny(lists.connect),
        listen: orAny(lists.listen),
        secrets: orAny(lists.secrets),
        store: yes,
        logs: yes,
        flashtestation: yes,
        peers: yes,
        program: yes,
        data: yes,
      })
      .partial(),
  })
  .partial()

const schema = z
  .strictObject({
    format: z.literal(1, 'this version reads format 1'),
    measurements: z.unknown(),
    workload_ids: hashes,
    firmware: z.array(pastedHexOf(48)).min(1),
    platforms: z.array(z.enum(PLATFORM_KINDS)).min(1),
    allow_unpinned: z.boolean(),
    allow_tcb: z.array(z.enum(TCB_STATUSES).exclude(['Revoked'])),
    allow_advisories: names,
    min_tcb_evaluation_number: z.int().nonnegative(),
    max_age_seconds: z.number().positive(),
    allow_no_sandbox: z.boolean(),
    attributes: z
      .strictObject({
        allow_debug: z.boolean(),
        require_sept_ve_disable: z.boolean(),
        refuse_service_td: z.boolean(),
        set_bits: bits,
        clear_bits: bits,
      })
      .partial(),
    modules: z.record(z.string(), moduleRule),
    other_modules: z.preprocess((value) => (value === false ? null : value), moduleRule.nullable()),
  })
  .partial()

/** What `readPolicy` has made, so that passing one along costs nothing. */
const alreadyRead = new WeakSet<object>()

export function readPolicy(input: PolicyInput): Policy {
  if (typeof input === 'object' && alreadyRead.has(input)) return input as Policy
  try {
    const isText = typeof input === 'string' || input instanceof Uint8Array
    if (isText && input.length > MAX_POLICY_BYTES)
      throw new Malformed(`it is over the limit of ${MAX_POLICY_BYTES} bytes`)
    if (typeof input === 'string' && /^[^{[\n]+\.json$/i.test(input))
      throw new Malformed("it looks like a path, where the file's content is needed")
    const policy = Object.freeze(interpret(isText ? parseJson(textOf(input, 'it')) : input))
    alreadyRead.add(policy)
    return policy
  } catch (error) {
    throw new CodedError('POLICY_INVALID', `The policy cannot be read: ${messageOf(error).replace(/\.$/, '')}.`)
  }
}

/** Flashbots' objects are one record, or tables under their IDs. */
function looksMisspelt(file: object): boolean {
  if (Array.isArray(file) || 'attestation_type' in file || 'kind' in file) return false
  return Object.values(file).some((value) => typeof value !== 'object' || Array.isArray(value))
}

function interpret(file: unknown): Policy {
  if (typeof file !== 'object' || file === null) throw new Malformed('it is neither a JSON object nor a list')
  const keys = Array.isArray(file) ? [] : Object.keys(file)
  if (keys.some((key) => key.toLowerCase() === 'mrtd')) return { workloadIds: computeWorkloadIds(file) }
  const isOurs = !keys.includes('attestation_type') && keys.some((key) => Object.hasOwn(schema.shape, key))
  if (!isOurs && !looksMisspelt(file)) return { records: readMeasurements(file) }
  const unknown = keys.find((key) => !Object.hasOwn(schema.shape, key))
  if (unknown !== undefined) {
    const suggestion = nearest(unknown, Object.keys(schema.shape))
    throw new Malformed(`"${printable(unknown)}" is an unknown key; the nearest known key is "${suggestion}"`)
  }
  const own = parseShape(schema, file)
  return {
    records: own.measurements === undefined ? undefined : readMeasurements(own.measurements),
    workloadIds: own.workload_ids,
    firmware: own.firmware,
    platforms: own.platforms,
    allowUnpinned: own.allow_unpinned,
    allowTcb: own.allow_tcb,
    allowAdvisories: own.allow_advisories,
    minTcbEvaluationNumber: own.min_tcb_evaluation_number,
    maxAgeSeconds: own.max_age_seconds,
    allowDebug: own.attributes?.allow_debug,
    allowNoSandbox: own.allow_no_sandbox,
    requireSeptVeDisable: own.attributes?.require_sept_ve_disable,
    refuseServiceTd: own.attributes?.refuse_service_td,
    setBits: own.attributes?.set_bits,
    clearBits: own.attributes?.clear_bits,
    modules: own.modules,
    otherModules: own.other_modules === null ? false : own.other_modules,
  }
}
