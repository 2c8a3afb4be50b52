// From a manifest's entries to modules with their settings and grants.
import type { Grants } from '../../../attestation/module-events.js'
import { canonicalJson, type JsonObject } from '../../../base/canonical-json.js'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { printable } from '../../../base/malformed.js'
import { checkAgainst, type Problem } from '../../../base/schema-problems.js'
import { findReferences, nameOf } from '../../provisioning/references.js'
import { builtInNames, isBuiltIn } from '../descriptors/built-ins.js'
import { describeModule, type Planning } from '../descriptors/describe.js'
import { DESCRIPTOR_FILE } from '../descriptors/descriptor.js'
import type { Origin } from '../module-code.js'
import { findSource, isPath } from '../module-source.js'
import { describeProgram, findMisplacedKey } from '../program/entry.js'
import { effectiveGrants, impliedBy } from './grants.js'
import { callersOf, findProblemBetween } from './module-checks.js'
import type { ManifestSource } from './read.js'
import type { ResolvedModule } from './resolved-module.js'
import { type ModuleEntry, nameSchema } from './schema.js'

const DEFAULT_START_SECONDS = 30

/** Makes the error for problems whose paths start inside one module's entry. */
type Invalid = (...problems: Problem[]) => Error

/** Checks what the schema cannot see, because it spans entries or depends on a descriptor. Sorted by name. */
export async function resolveModules(source: ManifestSource, planning: Planning): Promise<ResolvedModule[]> {
  const entries = Object.entries(source.manifest.modules).sort(([a], [b]) => (a < b ? -1 : 1))
  const resolved: ResolvedModule[] = []
  // Programs come last, since what they are offered depends on the others' descriptors.
  const isProgram = ([, entry]: [string, ModuleEntry]): boolean => entry.program !== undefined
  for (const [name, entry] of [...entries.filter((each) => !isProgram(each)), ...entries.filter(isProgram)])
    resolved.push(await resolveModule(name, entry, source, planning, resolved))
  resolved.sort((a, b) => (a.name < b.name ? -1 : 1))

  const seePrivateData = resolved.flatMap(({ description }) => description?.sharesPrivateDataWith ?? [])
  const modules = resolved.map((module) => {
    const isSilenced = seePrivateData.includes(module.name) && source.manifest.modules[module.name]?.logs === undefined
    return isSilenced ? { ...module, grants: { ...module.grants, logs: false } } : module
  })
  for (const { name, description } of modules) {
    const problems = await loading(source, name, async () =>
      description?.checkCallers(callersOf(name, modules, source.manifest)),
    )
    if (problems?.length) throw invalidIn(source, name)(...problems.map(inSettings))
  }
  const problem = findProblemBetween(modules, source.manifest)
  if (problem) throw source.invalid(problem)
  return modules
}

/** Runs a step that reads a module's files, and reports its failure at the line that names them. */
export async function loading<Result>(
  source: ManifestSource,
  name: string,
  step: () => Promise<Result>,
): Promise<Result> {
  try {
    return await step()
  } catch (error) {
    const entry = source.manifest.modules[name]
    const key = (['source', 'program'] as const).find((each) => entry?.[each] !== undefined) ?? 'use'
    throw invalidIn(source, name)({ path: [key], message: `cannot be loaded: ${messageOf(error).replace(/\.$/, '')}` })
  }
}

function invalidIn(source: ManifestSource, name: string): Invalid {
  return (...problems) =>
    source.invalid(...problems.map(({ path, message }) => ({ path: ['modules', name, ...path], message })))
}

function inSettings({ path, message }: Problem): Problem {
  return { path: ['config', ...path], message }
}

async function resolveModule(
  name: string,
  entry: ModuleEntry,
  source: ManifestSource,
  planning: Planning,
  earlier: readonly ResolvedModule[],
): Promise<ResolvedModule> {
  const invalid = invalidIn(source, name)
  if ([entry.use, entry.source, entry.program].filter((each) => each !== undefined).length !== 1) {
    throw invalid({
      path: [],
      message: 'needs exactly one of `use` (a built-in module), `source` (your own) and `program`',
    })
  }
  const timeouts = { startSeconds: entry.start_seconds ?? DEFAULT_START_SECONDS, hangSeconds: entry.hang_seconds }
  if (entry.program !== undefined) {
    const signerApis = earlier.flatMap((other) =>
      other.description?.signerApi ? [`${other.name}.${other.description.signerApi}`] : [],
    )
    const program = describeProgram(entry.program, entry, signerApis, invalid)
    const origin: Origin = { kind: 'program', program: program.source }
    return {
      name,
      origin,
      description: undefined,
      ...timeouts,
      ...measured(entry, program.settings, program.grants, invalid),
    }
  }
  const misplaced = findMisplacedKey(entry)
  if (misplaced) throw invalid(misplaced)
  checkReferences(entry.config, invalid)

  const origin = await loading(source, name, () => originOf(entry, planning.folder))
  if (!origin) {
    const others = `Name any other by its path or package, which must hold a ${DESCRIPTOR_FILE}`
    throw invalid({
      path: ['use'],
      message: `is "${entry.use}", but the built-in modules are: ${builtInNames().join(', ')}. ${others}`,
    })
  }
  const description = await loading(source, name, () =>
    describeModule(origin, entry.config, entry.start_seconds, planning),
  )
  if (description?.problems.length) throw invalid(...description.problems.map(inSettings))
  // `source` runs a module with the grants written beside it. Only `use` also accepts those that it asks for.
  const implied = description && entry.use !== undefined ? impliedBy(description.requested) : {}
  if (description && entry.use === undefined) checkNoAddedInput(entry, description.settings, invalid)
  return {
    name,
    origin,
    description,
    ...timeouts,
    startSeconds: entry.start_seconds ?? description?.startSeconds ?? DEFAULT_START_SECONDS,
    ...measured(entry, description?.settings ?? entry.config, implied, invalid),
  }
}

/** Undefined if `use` names neither a built-in module nor a path, and no package with a descriptor. */
async function originOf({ use, source = '' }: ModuleEntry, folder: string): Promise<Origin | undefined> {
  if (use === undefined) return findSource(source, folder)
  if (isBuiltIn(use)) return { kind: 'built-in', name: use }
  const found = await findSource(use, folder)
  if (found.descriptor) return found
  if (!isPath(use)) return undefined
  throw new CodedError('MODULE_INVALID', `${use} has no ${DESCRIPTOR_FILE}. Name a module without one with \`source\``)
}

function measured(
  entry: ModuleEntry,
  given: JsonObject,
  implied: Partial<Grants>,
  invalid: Invalid,
): Pick<ResolvedModule, 'settings' | 'grants'> {
  // The module gets the very value that is measured, down to the order of its keys.
  const settings = JSON.parse(canonicalJson(given)) as JsonObject
  checkReferences(settings, invalid)
  const grants = effectiveGrants({ ...entry, config: settings }, implied)
  const secrets = new Set(grants.secrets)
  const twice = grants.parameters.find((parameter) => secrets.has(parameter))
  if (twice) throw invalid({ path: [], message: `uses "${twice}" both as a secret and as a parameter` })
  return { settings, grants }
}

/** A reference in the settings is a grant, and hooks can rewrite the settings. */
function checkNoAddedInput(entry: ModuleEntry, settings: JsonObject, invalid: Invalid): void {
  const { secrets, parameters } = effectiveGrants(entry, {})
  const written = { secret: new Set(secrets), parameter: new Set(parameters) }
  for (const { reference } of findReferences(settings)) {
    const kind = 'secret' in reference ? 'secret' : 'parameter'
    if (written[kind].has(nameOf(reference))) continue
    throw invalid({
      path: ['source'],
      message: `has hooks that add the ${kind} "${printable(nameOf(reference))}" to its settings, which the manifest does not grant. Write it there, or name the module with \`use\``,
    })
  }
}

function checkReferences(settings: JsonObject, invalid: Invalid): void {
  for (const { reference, path } of findReferences(settings)) {
    const [problem] = checkAgainst(nameSchema, nameOf(reference)).problems
    if (problem) throw invalid(inSettings({ path, message: `refers to a name that ${problem.message}` }))
  }
}
