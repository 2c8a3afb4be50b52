import type { Context, ModuleDefinition } from './definition.js'

export type { Hex } from '../../attestation/bytes.js'
export type { Json, JsonObject } from '../../attestation/canonical-json.js'
export { CodedError } from '../../attestation/coded-error.js'
export type { Grants, OperatorChosen } from '../../attestation/module-events.js'
export type { Peer } from '../../attestation/tls/peer.js'
export type { BuiltIn } from './built-in.js'
export type * from './capabilities.js'
export type { Call, Context, ModuleDefinition, Service, SettingsSchema } from './definition.js'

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
export function defineModule<Settings = Context['settings']>(
  definition: ModuleDefinition<Settings>,
): ModuleDefinition<Settings> {
  return definition
}
