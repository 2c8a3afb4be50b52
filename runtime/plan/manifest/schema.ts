import { isIP } from 'node:net'
import { keccak_256 } from '@noble/hashes/sha3.js'
import * as z from 'zod'
import { formatAddress, parseAddress, parseTarget } from '../../../base/address.js'
import { type Hex, parseHex, toHex } from '../../../base/bytes.js'
import type { Json, JsonObject } from '../../../base/canonical-json.js'
import { isRecord } from '../../../base/fields.js'
import { printable } from '../../../base/malformed.js'
import { MAX_PROBLEMS } from '../../../base/schema-problems.js'
import { imageSettingsSchema } from '../../host/image-settings.js'

const NAME = '[A-Za-z][A-Za-z0-9_-]{0,63}'
const NAME_RULE = 'must start with a letter and have at most 64 letters, digits, "-" and "_"'
const MAX_MODULES = 64
const MAX_SETTINGS_NESTING = 16
const UNITS: Readonly<Record<string, number>> = { KiB: 2 ** 10, MiB: 2 ** 20, GiB: 2 ** 30, KB: 1e3, MB: 1e6, GB: 1e9 }

export const nameSchema = z.string().regex(new RegExp(`^${NAME}$`), NAME_RULE)

export const callSchema = z.string().regex(new RegExp(`^${NAME}\\.${NAME}$`), 'must be "<module>.<service>"')

/** Verifiers print these as they are, and refuse a module log in which one has any other character. */
const label = z.string().regex(/^\P{C}*$/u, 'must have no control or invisible characters')

/** Text that `parse` turns into its canonical form. */
function textOf<Value>(expected: string, parse: (text: string) => Value | undefined) {
  return z
    .string({ error: (issue) => (issue.input === undefined ? undefined : `must be ${expected}`) })
    .transform((text, context) => {
      const value = parse(text)
      if (value === undefined)
        context.addIssue({ code: 'custom', message: `is "${printable(text)}", but must be ${expected}` })
      return value as Value
    })
}

function address(expected: string, lowestPort: number) {
  return textOf(expected, (text) => {
    const parsed = parseAddress(text)
    return parsed && parsed.port >= lowestPort ? formatAddress(parsed) : undefined
  })
}

/** The bytes in `128MiB` or `1.5 GB`, and NaN for anything else. */
export function parseSize(text: string): number {
  const [, amount, unit = ''] = /^(\d+(?:\.\d+)?) ?([KMG]i?B)$/.exec(text) ?? []
  return Math.round(Number(amount) * (UNITS[unit] ?? Number.NaN))
}

export function size(leastMebibytes: number) {
  return textOf(`a size from "${leastMebibytes}MiB" to "1024GiB"`, (text) => {
    const bytes = parseSize(text)
    return bytes >= leastMebibytes * 2 ** 20 && bytes <= 2 ** 40 ? bytes : undefined
  })
}

/** EIP-55: mixed case is a checksum, and a mistyped operator would lock everyone out. */
function parseOperator(text: string): Hex | undefined {
  if (!/^0x[0-9a-fA-F]{40}$/.test(text)) return undefined
  const digits = text.slice(2)
  const lower = digits.toLowerCase()
  if (digits === lower || digits === lower.toUpperCase()) return `0x${lower}`
  const hash = Buffer.from(keccak_256(Buffer.from(lower))).toString('hex')
  const checksummed = [...lower].map((digit, at) => (hash.charAt(at) >= '8' ? digit.toUpperCase() : digit)).join('')
  return digits === checksummed ? `0x${lower}` : undefined
}

function parseWorkloadId(text: string): Hex | undefined {
  const bytes = parseHex(text, 32)
  return bytes && toHex(bytes)
}

/** Settings are measured as JSON, so whatever JSON would change on the way is refused. */
function checkJson(value: unknown, path: PropertyKey[], context: z.RefinementCtx): void {
  const refuse = (message: string): void => context.addIssue({ code: 'custom', path, message })
  if (typeof value === 'string' || typeof value === 'boolean' || value === null || Number.isFinite(value)) return
  if (typeof value === 'bigint') return void refuse('is too large to keep exactly as a number; put it in quotes')
  const isTable = typeof value === 'object' && [Object.prototype, null].includes(Object.getPrototypeOf(value))
  if (!isTable && !Array.isArray(value))
    return void refuse('is a date or some other value that JSON lacks; put it in quotes')
  if (path.length >= MAX_SETTINGS_NESTING) return void refuse(`nests deeper than the limit of ${MAX_SETTINGS_NESTING}`)
  for (const [key, member] of Array.isArray(value) ? value.entries() : Object.entries(value as object)) {
    if (context.issues.length >= MAX_PROBLEMS) return
    checkJson(member, [...path, key], context)
  }
}

export const settingsSchema = z
  .custom<JsonObject>(isRecord, 'must be a table')
  .superRefine((value, context) => checkJson(value, [], context))

export const listenAddress = address('host:port, such as "127.0.0.1:8080"', 0)
const hosts = z
  .array(
    textOf('a host name or an IP address', (text) =>
      isIP(text) || /^[a-z0-9]([a-z0-9.-]{0,251}[a-z0-9])?$/i.test(text) ? text.toLowerCase() : undefined,
    ),
  )
  .max(64)
  .default([])
const seconds = z.number().min(1).max(86_400)

/** `policy` and `trust_root` name files, whose content replaces them once the manifest is read. */
const clients = z.strictObject({
  policy: z
    .custom<Json>((value) => ['string', 'object'].includes(typeof value), "must be a file's path, a table or a list")
    .superRefine((value, context) => checkJson(value, [], context))
    .optional(),
  workload_ids: z.array(textOf('32 bytes in hex', parseWorkloadId)).min(1).optional(),
  trust_root: z.string().min(1).optional(),
  pccs: label.max(1024).optional(),
  offline: z.boolean().default(false),
})

const fleet = z.strictObject({
  listen: listenAddress,
  peers: z.array(address('host:port', 1)).max(256).default([]),
  share: z.array(z.string()).default([]),
  approvals: z.union([z.int().min(1), z.literal(false)], 'must be a number of operators, or false').optional(),
  upgrade_from: z.array(textOf('32 bytes in hex', parseWorkloadId)).max(64).default([]),
  ...clients.pick({ policy: true, pccs: true, offline: true }).shape,
})

const attestedKeys = {
  hosts,
  message_layout: z.literal([1, 2]).default(1),
  clients: clients.optional(),
}

const listener = z
  .strictObject({
    address: listenAddress,
    tls: z.enum(['attested', 'none']).default('none'),
    http2: z.boolean().default(false),
    internal: z.boolean().default(false),
    program_port: z.int().min(1).max(65535).optional(),
    ...attestedKeys,
  })
  .superRefine(({ address, internal, tls, http2, message_layout, clients }, context) => {
    if (internal && !/^127\.[\d.]+:[1-9]/.test(address)) {
      context.addIssue({ code: 'custom', path: ['internal'], message: 'needs an address such as "127.0.0.1:8545"' })
    }
    for (const [key, isSet] of Object.entries({ http2, message_layout: message_layout !== 1, clients })) {
      if (isSet && tls === 'none') context.addIssue({ code: 'custom', path: [key], message: 'needs tls = "attested"' })
    }
  })

export function connectTarget(lowestPort: number) {
  return z.union(
    [
      address('host:port', lowestPort),
      label.refine((text) => text.startsWith('unix:') && parseTarget(text), { abort: true }),
      z.strictObject({ secret: nameSchema }),
      z.strictObject({ parameter: nameSchema }),
    ],
    'must be "host:port", "unix:/path", { secret = "name" } or { parameter = "name" }',
  )
}

const word = z.string().regex(/^[^\0]*$/, 'must have no NUL')
const parameter = z.strictObject({ parameter: nameSchema })
const programArguments = z
  .array(
    z.union(
      [word, parameter],
      'must be text or { parameter = "name" }. Others can read arguments, so a secret goes in env or secrets',
    ),
  )
  .optional()

const programKeys = {
  program: z.string().min(1).optional(),
  args: programArguments,
  setup: programArguments,
  env: z
    .record(
      z.string().regex(/^[A-Za-z_]\w*$/, "must be a variable's name"),
      z.union(
        [word, parameter, z.strictObject({ secret: nameSchema })],
        'must be text in quotes, { secret = "name" } or { parameter = "name" }',
      ),
    )
    .optional(),
  files: z
    .record(
      z
        .string()
        .regex(
          /^(?!module\.mjs($|\/)|package\.json$)\w[\w.-]*(\/\w[\w.-]*)*$/,
          'must be a plain relative path, and not module.mjs or package.json',
        ),
      z.string().min(1),
    )
    .optional(),
  libraries: z.array(z.string().min(1)).optional(),
  services: z.array(nameSchema).optional(),
  scratch: size(1).optional(),
  data: z.boolean().optional(),
}

const moduleSchema = z.strictObject({
  use: z.string().optional(),
  source: z.string().min(1).optional(),
  ...programKeys,
  config: settingsSchema.default({}),
  calls: z.array(callSchema).default([]),
  connect: z.array(connectTarget(1)).default([]),
  listen: z.record(nameSchema, listener).default({}),
  secrets: z.array(nameSchema).default([]),
  store: z.boolean().optional(),
  logs: z.boolean().optional(),
  flashtestation: z.boolean().optional(),
  peers: z.boolean().optional(),
  memory: size(32).optional(),
  start_seconds: seconds.optional(),
  hang_seconds: seconds.default(30),
})

export const manifestSchema = z.strictObject({
  name: label.min(1).max(128).normalize(),
  operators: z.array(textOf('an Ethereum address, in lower case or with a right checksum', parseOperator)).default([]),
  control: z.strictObject({
    listen: listenAddress,
    ...attestedKeys,
    quotes_per_second: z.number().min(1).max(1e6).default(100),
  }),
  metrics: z.strictObject({ listen: listenAddress }).optional(),
  fleet: fleet.optional(),
  store: z
    .strictObject({ key: z.enum(['enclave', 'operator']).default('enclave'), quota: size(1).default(2 ** 30) })
    .prefault({}),
  image: imageSettingsSchema.prefault({}),
  modules: z
    .record(nameSchema, moduleSchema)
    .refine((modules) => Object.keys(modules).length <= MAX_MODULES, `has more than the limit of ${MAX_MODULES}`)
    .default({}),
})

/** A manifest as an object: the same keys as the TOML file. */
export type ManifestInput = z.input<typeof manifestSchema>
export type ModuleInput = z.input<typeof moduleSchema>
export type Manifest = z.output<typeof manifestSchema>
export type ListenerEntry = z.output<typeof listener>
export type ClientsEntry = z.output<typeof clients>
export type ModuleEntry = z.output<typeof moduleSchema>
