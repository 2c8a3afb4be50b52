// What no one entry shows: calls between modules, and what they need of the store.
import { nearest } from '../../../base/nearest.js'
import type { Problem } from '../../../base/schema-problems.js'
import { dependenciesOf, splitName } from '../../host/qualified-names.js'
import type { Callers } from '../../module/hooks.js'
import type { ResolvedModule } from './resolved-module.js'
import type { Manifest } from './schema.js'

export function findProblemBetween(modules: readonly ResolvedModule[], manifest: Manifest): Problem | undefined {
  return (
    findCallProblem(modules, manifest) ?? findMissingService(modules, manifest) ?? findStoreProblem(modules, manifest)
  )
}

/** The calls that a built-in module's settings imply are left out. A third party's count, as they could be any. */
export function callersOf(name: string, modules: readonly ResolvedModule[], manifest: Manifest): Callers {
  const callers: Record<string, string[]> = {}
  for (const { name: caller, origin, grants } of modules) {
    const calls = origin.kind === 'built-in' ? (manifest.modules[caller]?.calls ?? []) : grants.calls
    const services = calls.map(splitName).flatMap(([called, service]) => (called === name ? [service] : []))
    if (services.length > 0) callers[caller] = services
  }
  return callers
}

/** A call that the entry does not list follows from the module's settings. */
function placeOfCall(name: string, called: string, { modules }: Manifest): Problem['path'] {
  const isListed = dependenciesOf({ calls: modules[name]?.calls ?? [] }).includes(called)
  return ['modules', name, isListed ? 'calls' : 'config']
}

function findCallProblem(modules: readonly ResolvedModule[], manifest: Manifest): Problem | undefined {
  const dependencies = new Map(modules.map(({ name, grants }) => [name, dependenciesOf(grants)]))
  const sound = new Set<string>()
  const visit = (name: string, trail: string[]): Problem | undefined => {
    if (sound.has(name)) return undefined
    for (const called of dependencies.get(name) ?? []) {
      const path = placeOfCall(name, called, manifest)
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
  for (const { name, description } of store.key === 'enclave' ? modules : []) {
    const message = description?.needsLastingStore
    if (message) return { path: ['modules', name, 'config'], message }
  }
  return undefined
}

/** What a module serves without saying so in its hooks is known only once it is loaded. */
function findMissingService(modules: readonly ResolvedModule[], manifest: Manifest): Problem | undefined {
  for (const { name, grants } of modules) {
    for (const [called, service] of grants.calls.map(splitName)) {
      const provider = modules.find((module) => module.name === called)
      const services =
        provider?.origin.kind === 'program' ? provider.origin.program.services : provider?.description?.services
      if (!services || services.includes(service)) continue
      const message = `names "${called}.${service}", but ${called} offers: ${services.join(', ') || 'nothing'}`
      return { path: placeOfCall(name, called, manifest), message }
    }
  }
  return undefined
}
