import { sortedSet } from '../../../base/canonical-json.js'
import { FIRST_MODULE_CONTEXT, FIRST_SERVICE_PORT, type StartRequest } from '../../bus/protocol.js'
import type { PlannedModule } from '../plan.js'
import { splitName } from '../qualified-names.js'

/** One module's view of the bus. Addresses follow from the manifest alone, so they hold across restarts. */
export function wiringOf(
  module: PlannedModule,
  all: readonly PlannedModule[],
): Pick<StartRequest, 'routes' | 'services' | 'modules'> {
  const modules = all.map(({ name }) => name)
  const called = sortedSet(all.flatMap(({ grants }) => grants.calls))
  const portOf = (call: string): number => FIRST_SERVICE_PORT + called.indexOf(call)
  return {
    modules,
    routes: module.grants.calls.map((call) => ({
      name: call,
      context: FIRST_MODULE_CONTEXT + modules.indexOf(splitName(call)[0]),
      port: portOf(call),
    })),
    services: called
      .filter((call) => splitName(call)[0] === module.name)
      .map((call) => ({
        name: splitName(call)[1],
        port: portOf(call),
        callers: all.filter(({ grants }) => grants.calls.includes(call)).map(({ name }) => name),
      })),
  }
}
