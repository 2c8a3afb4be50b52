import type { Contract, ServicesOf } from './contract.js'
import type { Context, ModuleDefinition } from './definition.js'

export type { Grants, OperatorChosen } from '../../attestation/module-events.js'
export type { KeyProof, StatementProof } from '../../attestation/statements.js'
export type { Peer } from '../../attestation/tls/peer.js'
export type { Hex } from '../../base/bytes.js'
export type { Json, JsonObject } from '../../base/canonical-json.js'
export { CodedError } from '../../base/coded-error.js'
export type { BuiltIn, ProtectedKeys } from './built-in.js'
export type * from './capabilities.js'
export {
  type ClientOf,
  type Contract,
  clientOf,
  defineContract,
  type ServiceContract,
  type ServicesOf,
} from './contract.js'
export type { Call, Context, ModuleDefinition, Service, SettingsSchema } from './definition.js'
export type { InputOf, OutputOf, Schema } from './schema.js'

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
