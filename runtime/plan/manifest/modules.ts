import type { Grants } from '../../../attestation/module-events.js'
import { canonicalJson, type JsonObject } from '../../../base/canonical-json.js'
import { messageOf } from '../../../base/coded-error.js'
import { nearest } from '../../../base/nearest.js'
import { checkAgainst, formatPath, type Problem } from '../../../base/schema-problems.js'
import { dependenciesOf, splitName } from '../../host/qualified-names.js'
import type { BuiltIn } from '../../module/index.js'
import { findReferences, nameOf } from '../../provisioning/references.js'
import { describeProgram, findMisplacedKey, type ProgramSource } from '../program/entry.js'
import { effectiveGrants } from './grants.js'
import type { ManifestSource } from './read.js'
import { type Manifest, type ModuleEntry, nameSchema } from './schema.js'

const DEFAULT_START_SECONDS = 30

export type BuiltIns = ReadonlyMap<string, BuiltIn>

/** A manifest's module with every default filled in. */
export type ResolvedModule = {
  readonly name: string
  readonly code:
    | { readonly use: string; readonly builtIn: BuiltIn }
    | { readonly source: string }
    | { readonly program: ProgramSource }
  readonly settings: JsonObject
  readonly grants: Grants
  readonly startSeconds: number
  readonly hangSeconds: number
}

/** Checks what the schema cannot see, because it spans entries or depends on a built-in. Sorted by name. */
export function resolveModules(source: ManifestSource, builtIns: BuiltIns): ResolvedModule[] {
  const entries = Object.entries(source.manifest.modules).sort(([a], [b]) => (a < b ? -1 : 1))
  const confidants = entries.flatMap(([, { use = '', config }]) => builtIns.get(use)?.confidants?.(config) ?? [])
  const modules = entries.map(([name, given]) => {
    const entry = confidants.includes(name) ? { ...given, logs: given.logs ?? false } : given
    const callers = entries.filter(([, other]) => dependenciesOf(other).includes(name)).map(([caller]) => caller)
    const invalid = (...problems: Problem[]): Error =>
      source.invalid(...problems.map(({ path, message }) => ({ path: ['modules', name, ...path], message })))
    return resolveModule(name, entry, { builtIns, callers, invalid, others: source.manifest.modules })
  })
  const problem = findCallProblem(modules) ?? findMissingService(modules) ?? findStoreProblem(modules, source.manifest)
  if (problem) throw source.invalid(problem)
  return modules
}

type Surroundings = {
  builtIns: BuiltIns
  callers: string[]
  others: Readonly<Record<string, ModuleEntry>>
  invalid(...problems: Problem[]): Error
}

function resolveModule(name: string, entry: ModuleEntry, surroundings: Surroundings): ResolvedModule {
  const { invalid } = surroundings
  if ([entry.use, entry.source, entry.program].filter((each) => each !== undefined).length !== 1) {
    throw invalid({
      path: [],
      message: 'needs exactly one of `use` (a built-in module), `source` (your own) and `program`',
    })
  }
  const program =
    entry.program === undefined ? undefined : describeProgram(entry.program, entry, surroundings.others, invalid)
  const misplaced = program ? undefined : findMisplacedKey(entry)
  if (misplaced) throw invalid(misplaced)
  const code = program ? { program: program.source } : codeOf(entry, surroundings)
  // The module gets the very value that is measured, down to the order of its keys.
  const settings = JSON.parse(canonicalJson(program?.settings ?? entry.config)) as JsonObject
  for (const { reference, path } of findReferences(settings)) {
    const [problem] = checkAgainst(nameSchema, nameOf(reference)).problems
    if (problem) throw invalid({ path: ['config', ...path], message: `refers to a name that ${problem.message}` })
  }
  const builtIn = 'builtIn' in code ? code.builtIn : undefined
  const grants = effectiveGrants(
    { ...entry, config: settings },
    builtIn ? impliedGrants(builtIn, settings, surroundings) : (program?.grants ?? {}),
  )
  const twice = grants.parameters.find((parameter) => grants.secrets.includes(parameter))
  if (twice) throw invalid({ path: [], message: `uses "${twice}" both as a secret and as a parameter` })
  const startSeconds = entry.start_seconds ?? builtIn?.startSeconds ?? DEFAULT_START_SECONDS
  return { name, code, settings, grants, startSeconds, hangSeconds: entry.hang_seconds }
}

function codeOf({ use = '', source }: ModuleEntry, { builtIns, invalid }: Surroundings): ResolvedModule['code'] {
  if (source !== undefined) return { source }
  const builtIn = builtIns.get(use)
  if (builtIn) return { use, builtIn }
  throw invalid({
    path: ['use'],
    message: `is "${use}", but the built-in modules are: ${[...builtIns.keys()].join(', ')}`,
  })
}

function impliedGrants(builtIn: BuiltIn, settings: JsonObject, { callers, invalid }: Surroundings): Partial<Grants> {
  // What an operator sends later is checked by the module, once it has come.
  const later = findReferences(settings).map(({ path }) => formatPath(path))
  const problems = checkAgainst(builtIn.settings, settings).problems.filter(({ path }) =>
    path.every((_, at) => !later.includes(formatPath(path.slice(0, at + 1)))),
  )
  if (problems.length > 0)
    throw invalid(...problems.map(({ path, message }) => ({ path: ['config', ...path], message })))
  try {
    return builtIn.grants(settings, callers)
  } catch (error) {
    throw invalid({ path: ['config'], message: messageOf(error) })
  }
}

function findCallProblem(modules: readonly ResolvedModule[]): Problem | undefined {
  const dependencies = new Map(modules.map(({ name, grants }) => [name, dependenciesOf(grants)]))
  const sound = new Set<string>()
  const visit = (name: string, trail: string[]): Problem | undefined => {
    if (sound.has(name)) return undefined
    // A built-in's calls follow from its settings.
    const isBuiltIn = modules.some((each) => each.name === name && 'builtIn' in each.code)
    const path = ['modules', name, isBuiltIn ? 'config' : 'calls']
    for (const called of dependencies.get(name) ?? []) {
      if (!dependencies.has(called)) {
        const suggestion = nearest(called, [...dependencies.keys()])
        return {
          path,
          message: `names the module "${called}", which is not in the manifest; the nearest is "${suggestion}"`,
        }
      }
      if (trail.includes(called)) {
        const cycle = [...trail.slice(trail.indexOf(called)), called].join(' → ')
        return { path, message: `closes the start-up cycle ${cycle}: a module starts after those that it calls` }
      }
      const problem = visit(called, [...trail, called])
      if (problem) return problem
    }
    sound.add(name)
    return undefined
  }
  return modules.map(({ name }) => visit(name, [name])).find((problem) => problem !== undefined)
}

function findStoreProblem(modules: readonly ResolvedModule[], { store }: Manifest): Problem | undefined {
  for (const { name, code, settings } of store.key === 'enclave' ? modules : []) {
    const message = 'builtIn' in code && code.builtIn.needsLastingStore?.(settings)
    if (message) return { path: ['modules', name, 'config'], message }
  }
  return undefined
}

/** What other modules serve is known only once they are loaded. */
function findMissingService(modules: readonly ResolvedModule[]): Problem | undefined {
  for (const { name, grants } of modules) {
    for (const [called, service] of grants.calls.map(splitName)) {
      const code = modules.find((module) => module.name === called)?.code
      const services =
        code && ('builtIn' in code ? code.builtIn : 'program' in code ? code.program : undefined)?.services
      if (!services || services.includes(service)) continue
      const message = `names "${called}.${service}", but ${called} offers: ${services.join(', ') || 'nothing'}`
      return { path: ['modules', name, 'calls'], message }
    }
  }
  return undefined
}
