import type { Contract } from './contract.js'
import type { Context, ModuleDefinition, ServicesOf } from './definition.js'

/** A definition whose services take their types from its contract. */
export type TypedModule<Settings, Of extends Contract | undefined> = Omit<
  ModuleDefinition<Settings>,
  'contract' | 'services'
> & {
  readonly contract?: Of
  readonly services?: Of extends Contract ? ServicesOf<Of, Settings> : ModuleDefinition<Settings>['services']
}

/**
 * Gives a module's default export its types. It changes nothing at run time.
 *
 * @example
 * export default defineModule({
 *   name: 'greeter',
 *   services: { greet: (request, { caller }) => `Hello, ${caller}` },
 *   start({ log }) {
 *     log.info('ready')
 *   },
 * })
 */
export function defineModule<Settings = Context['settings'], Of extends Contract | undefined = undefined>(
  definition: TypedModule<Settings, Of>,
): TypedModule<Settings, Of> {
  return definition
}
