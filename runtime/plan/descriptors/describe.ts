// What a module's descriptor and hooks say of one manifest entry. Built-in modules and third parties' go the same way.
import { join, resolve } from 'node:path'
import * as z from 'zod'
import type { Json, JsonObject } from '../../../base/canonical-json.js'
import { CodedError } from '../../../base/coded-error.js'
import { printable } from '../../../base/malformed.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkAgainst, formatPath, type Problem } from '../../../base/schema-problems.js'
import { decodeText } from '../../../base/text.js'
import type { Callers, ProtectedKeys } from '../../module/hooks.js'
import type { ReadText } from '../../module/setting-files.js'
import type { Bundler } from '../bundling/bundler.js'
import { MAX_MANIFEST_BYTES } from '../manifest/read.js'
import { nameSchema, settingsSchema } from '../manifest/schema.js'
import { hasMoreValues, MAX_OWN_VALUES } from '../manifest/size.js'
import { type Origin, readHooksCode } from '../module-code.js'
import { askHooks, type Question } from './ask-hooks.js'
import { loadBuiltInHooks, readBuiltInRecord } from './built-ins.js'
import { DESCRIPTOR_FILE, type Descriptor, type Requested, requestedGrantsSchema } from './descriptor.js'

/** How long hooks may take, unless the manifest's entry sets `start_seconds`. */
const HOOKS_SECONDS = 30

export type Description = {
  /** With the settings. If there are any, the rest is only what the descriptor itself says. */
  readonly problems: readonly Problem[]
  readonly settings: JsonObject
  readonly requested: Requested
  readonly services: readonly string[] | undefined
  readonly startSeconds: number | undefined
  readonly signerApi: string | undefined
  readonly sharesPrivateDataWith: readonly string[]
  readonly protectedKeys: ProtectedKeys | undefined
  readonly needsLastingStore: string | undefined
  checkCallers(callers: Callers): Promise<readonly Problem[]>
}

export type Planning = {
  /** The manifest's. */
  readonly folder: string
  /** Each file that is read is added. */
  readonly files: string[]
  readonly bundler: Bundler
  readonly sandbox: boolean
}

type Ask = (question: Question) => Promise<unknown>

const answerSchema = z.strictObject({
  problems: z.array(z.object({ path: z.array(z.union([z.string(), z.int()])), message: z.string() })).default([]),
  settings: settingsSchema.optional(),
  services: z.array(nameSchema).optional(),
  grants: requestedGrantsSchema.prefault({}),
  checksCallers: z.boolean().default(false),
  sharesPrivateDataWith: z.array(z.string()).default([]),
  protectedKeys: z
    .strictObject({ secrets: z.array(nameSchema), prefixes: z.array(z.string()), areStored: z.boolean() })
    .optional(),
  needsLastingStore: z.string().optional(),
})

/** Undefined for a module without a descriptor. `startSeconds` is the entry's own. */
export async function describeModule(
  origin: Origin,
  written: JsonObject,
  startSeconds: number | undefined,
  planning: Planning,
): Promise<Description | undefined> {
  const descriptor = await descriptorOf(origin, planning)
  if (!descriptor) return undefined
  const ask = descriptor.hooks === undefined ? undefined : await openHooks(origin, written, startSeconds, planning)
  const answer = readAnswer(ask ? await ask({ settings: written }) : {})
  const { settings = written } = answer
  const fixedKeys = descriptor.protected_keys
  return {
    problems: answer.problems,
    settings,
    requested: merge(descriptor.grants, answer.grants),
    services: answer.services,
    startSeconds: descriptor.start_seconds,
    signerApi: descriptor.signer_api,
    sharesPrivateDataWith: answer.sharesPrivateDataWith,
    protectedKeys:
      answer.protectedKeys ??
      (fixedKeys && { secrets: fixedKeys.secrets, prefixes: fixedKeys.prefixes, areStored: fixedKeys.are_stored }),
    needsLastingStore: answer.needsLastingStore,
    checkCallers: async (callers) =>
      ask && answer.checksCallers ? readAnswer(await ask({ settings, callers })).problems : [],
  }
}

async function descriptorOf(origin: Origin, { files }: Planning): Promise<Descriptor | undefined> {
  if (origin.kind === 'built-in') return (await readBuiltInRecord(origin.name)).descriptor
  if (origin.kind === 'program' || origin.kind === 'plain') return undefined
  if (origin.kind === 'described') files.push(join(origin.folder, DESCRIPTOR_FILE))
  return origin.descriptor
}

async function openHooks(
  origin: Origin,
  written: JsonObject,
  limitSeconds: number | undefined,
  planning: Planning,
): Promise<Ask | undefined> {
  const readText = fileReader(written, planning)
  if (origin.kind === 'built-in') {
    const hooks = await loadBuiltInHooks(origin.name)
    return (question) => askHooks(hooks, question, readText)
  }
  const code = origin.kind !== 'program' && (await readHooksCode(origin, planning.folder, planning.bundler))
  if (!code) return undefined
  planning.files.push(...code.sources)
  const { askConfined } = await import('./confined-hooks.js')
  const confinement = { sandbox: planning.sandbox, limitSeconds: limitSeconds ?? HOOKS_SECONDS }
  return (question) =>
    askConfined(code.files, question, readText, confinement).catch((error: Error) => {
      throw new CodedError('MODULE_INVALID', `its hooks failed: ${error.message}`, { cause: error })
    })
}

/** Hooks can open no file. The planner reads for them, and only paths that the manifest's author wrote in the settings. */
function fileReader(written: JsonObject, { folder, files }: Planning): ReadText {
  return async (path) => {
    if (!holdsText(written, path))
      throw new CodedError('MODULE_INVALID', `its hooks asked for ${printable(path)}, which its settings do not name`)
    const file = resolve(folder, path)
    if (!files.includes(file)) files.push(file)
    return decodeText(await readUserFile(file, 'file', MAX_MANIFEST_BYTES), file)
  }
}

function holdsText(value: Json, text: string): boolean {
  if (typeof value !== 'object' || value === null) return value === text
  return Object.values(value).some((member) => holdsText(member, text))
}

function readAnswer(answer: unknown): z.output<typeof answerSchema> {
  if (hasMoreValues(answer, MAX_OWN_VALUES, (path) => path[0] === 'settings'))
    throw new CodedError('MODULE_INVALID', `its hooks gave more than the limit of ${MAX_OWN_VALUES} values`)
  const { value, problems } = checkAgainst(answerSchema, answer)
  if (value) return value
  const [first] = problems.map(({ path, message }) => `${formatPath(path)} ${message}`)
  throw new CodedError('MODULE_INVALID', `in what its hooks gave, ${first}`)
}

function merge(fixed: Requested, fromSettings: Requested): Requested {
  return {
    calls: [...fixed.calls, ...fromSettings.calls],
    connect: [...fixed.connect, ...fromSettings.connect],
    listen: { ...fixed.listen, ...fromSettings.listen },
    secrets: [...fixed.secrets, ...fromSettings.secrets],
    store: fromSettings.store ?? fixed.store,
    flashtestation: fromSettings.flashtestation ?? fixed.flashtestation,
    peers: fromSettings.peers ?? fixed.peers,
    memory: fromSettings.memory ?? fixed.memory,
  }
}
