// A module's descriptor: what the planner knows of it without running any of its code.
import { existsSync, statSync } from 'node:fs'
import { join } from 'node:path'
import * as z from 'zod'
import { CodedError } from '../../../base/coded-error.js'
import { fieldOf } from '../../../base/fields.js'
import { parseJson } from '../../../base/malformed.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import { callSchema, connectTarget, listenAddress, nameSchema, size } from '../manifest/schema.js'
import { MAX_OWN_VALUES } from '../manifest/size.js'

export const DESCRIPTOR_FILE = 'redoubt-descriptor.json'
export const DESCRIPTOR_FORMAT = 1

const MAX_DESCRIPTOR_BYTES = 2 ** 20
const MAX_THREADS = 16
const LEAST_MEMORY_MEBIBYTES = 32

const pathInside = z
  .string()
  .regex(/^(\.\/)?\w[\w.-]*(\/\w[\w.-]*)*$/, "must be a file in the descriptor's folder or below it")

const memory = z.union(
  [
    z
      .int()
      .min(LEAST_MEMORY_MEBIBYTES * 2 ** 20)
      .max(2 ** 40),
    size(LEAST_MEMORY_MEBIBYTES),
  ],
  `must be a size from "${LEAST_MEMORY_MEBIBYTES}MiB" to "1024GiB"`,
)

export const requestedGrantsSchema = z.strictObject({
  calls: z.array(callSchema).default([]),
  /** A URL in the settings may have the port 0, for a service that is not there. */
  connect: z.array(connectTarget(0)).default([]),
  listen: z
    .record(nameSchema, z.strictObject({ address: listenAddress, tls: z.enum(['attested', 'none']) }))
    .default({}),
  secrets: z.array(nameSchema).default([]),
  store: z.boolean().optional(),
  flashtestation: z.boolean().optional(),
  peers: z.boolean().optional(),
  memory: memory.optional(),
})

export type Requested = z.output<typeof requestedGrantsSchema>

const descriptorSchema = z.strictObject({
  format: z.literal(DESCRIPTOR_FORMAT),
  entry: pathInside.default('module.ts'),
  /** Entries of worker threads. Each is bundled to `<its name>.mjs` beside the module. */
  threads: z.array(pathInside).max(MAX_THREADS).default([]),
  hooks: pathInside.optional(),
  start_seconds: z.number().min(1).max(86_400).optional(),
  grants: requestedGrantsSchema.prefault({}),
  protected_keys: z
    .strictObject({
      secrets: z.array(nameSchema).default([]),
      prefixes: z.array(z.string()).default([]),
      are_stored: z.boolean(),
    })
    .optional(),
  /** The service that answers Commit-Boost's Signer API for a program. */
  signer_api: nameSchema.optional(),
  /** Files that Redoubt's own build publishes as `redoubt/<name>`. */
  entry_points: z.record(nameSchema, pathInside).default({}),
})

export type Descriptor = z.output<typeof descriptorSchema>

export function hasDescriptor(folder: string): boolean {
  return existsSync(join(folder, DESCRIPTOR_FILE))
}

export async function readDescriptor(folder: string): Promise<Descriptor> {
  const file = join(folder, DESCRIPTOR_FILE)
  const invalid = (finding: string): CodedError => new CodedError('MODULE_INVALID', `${file}: ${finding}`)
  // A link to a pipe or a terminal would never end.
  if (statSync(file, { throwIfNoEntry: false })?.isFile() === false) throw invalid('it is not a plain file')
  const text = decodeText(await readUserFile(file, 'descriptor', MAX_DESCRIPTOR_BYTES), file)
  let json: unknown
  try {
    json = parseJson(text, MAX_OWN_VALUES)
  } catch (error) {
    throw invalid((error as Error).message)
  }
  const format = fieldOf(json, 'format')
  if (typeof format === 'number' && format > DESCRIPTOR_FORMAT)
    throw invalid(`it has format ${format}, and this release reads ${DESCRIPTOR_FORMAT}. Update Redoubt`)
  const { value, problems } = checkAgainst(descriptorSchema, json)
  if (value) return value
  throw invalid(problems.map(({ path, message }) => `${formatPath(path) || 'it'} ${message}`).join('; '))
}

/** `threads/signing.ts` gives `signing.mjs`. */
export function threadFileOf(source: string): string {
  return source.replace(/^.*\//, '').replace(/(\.[^.]*)?$/, '.mjs')
}
