// Applies changed settings and secrets to running modules. Only the platform `none` can, as it measures nothing.

import { canonicalJson } from '../../base/canonical-json.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { serial } from '../../base/serial.js'
import type { Plan, PlannedModule } from './plan.js'
import type { SupervisedModule } from './supervision/supervised-module.js'
import type { Supervisor } from './supervision/supervisor.js'
import type { Logger } from './telemetry/logger.js'

/** A request that began under the former settings may still need their targets. */
const FORMER_TARGETS_MS = 60_000

export type ReloadParts = {
  readonly supervisor: Supervisor
  readonly log: Logger
  /** Reads the configuration anew. */
  replan(): Promise<Plan>
  /** Delivers the local secrets that have changed. */
  provide(plan: Plan): Promise<void>
}

/** Reloads run one at a time, and all that are asked for during one share the next. */
export function createReload(first: Plan, parts: ReloadParts): () => Promise<void> {
  let current = first
  const inTurn = serial()
  let queued: Promise<void> | undefined
  const reload = async (): Promise<void> => {
    queued = undefined
    try {
      const next = await parts.replan()
      const changed = await apply(current, next, parts)
      current = next
      parts.log.info({ changed }, 'Reloaded')
    } catch (error) {
      parts.log.error(`The reload failed, and the former settings stay: ${messageOf(error)}`)
      throw error
    }
  }
  return () => {
    queued ??= inTurn(reload)
    return queued
  }
}

/** Gives the names of the modules whose settings changed. */
async function apply(current: Plan, next: Plan, { supervisor, provide }: ReloadParts): Promise<string[]> {
  const fixed = fixedDifference(current, next)
  if (fixed) throw new CodedError('RELOAD_NEEDS_RESTART', `Changing ${fixed} needs a restart.`)
  const done: [SupervisedModule, PlannedModule][] = []
  try {
    for (const [at, module] of supervisor.modules.entries()) {
      const former = current.modules[at]
      const plan = next.modules[at]
      if (!former || !plan || changeablePart(former) === changeablePart(plan)) continue
      await reconfigure(module, plan)
      done.push([module, former])
    }
    await provide(next)
  } catch (error) {
    for (const [module, former] of done) await reconfigure(module, former)
    throw error
  }
  return done.map(([{ plan }]) => plan.name)
}

function changeablePart({ settings, grants }: PlannedModule): string {
  return canonicalJson([settings, grants.connect])
}

/** Names the first change that reaches beyond a module's settings and targets. */
function fixedDifference(current: Plan, next: Plan): string | undefined {
  const partsOf = ({ workload: { manifest, runtime, modules }, configuration }: Plan): Map<string, string> =>
    new Map([
      ['the list of modules', modules.map(({ name }) => name).join()],
      ["Redoubt's own code", runtime.hash],
      ["the host's name, ports or limits", canonicalJson(manifest)],
      ['the logging', JSON.stringify(configuration.logs ?? {})],
      ...modules.flatMap(({ name, hash, grants: { connect: _, ...grants } }): [string, string][] => [
        [`the code of ${name}`, hash],
        ...Object.entries(grants).map(([grant, value]): [string, string] => [
          `the ${grant} grant of ${name}`,
          canonicalJson(value),
        ]),
      ]),
    ])
  const after = partsOf(next)
  return [...partsOf(current)].find(([part, value]) => after.get(part) !== value)?.[0]
}

/** Through the module's `reload` if it has one, and otherwise by a restart, during which its connections wait. */
async function reconfigure(module: SupervisedModule, plan: PlannedModule): Promise<void> {
  const former = module.plan
  const connect = [...former.grants.connect, ...plan.grants.connect]
  const withBoth = { ...plan, grants: { ...plan.grants, connect } }
  module.adopt(withBoth)
  try {
    const request = { settings: module.inputs.settings(), grants: plan.grants }
    const isTaken = module.isRunning && (await module.process?.call('reload', request, plan.startSeconds * 1000))
    const outcome = isTaken === true ? undefined : await module.restart()
    if (outcome instanceof Error) throw outcome
  } catch (error) {
    module.adopt(former)
    throw new CodedError('RELOAD_REJECTED', `${plan.name} did not take its settings: ${module.quote(messageOf(error))}`)
  }
  setTimeout(() => module.plan === withBoth && module.adopt(plan), FORMER_TARGETS_MS).unref()
}
