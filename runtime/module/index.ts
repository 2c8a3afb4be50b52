import type { Contract } from './contract.js'
import type { Context, ModuleDefinition, ServicesOf } from './definition.js'

export type { Grants, OperatorChosen } from '../../attestation/module-events.js'
export type { KeyProof, StatementProof } from '../../attestation/statements.js'
export type { Peer } from '../../attestation/tls/peer.js'
export { type BackOff, backOffMs } from '../../base/back-off.js'
export { type ReadBounds, readBounded } from '../../base/bounded-read.js'
export type { Hex } from '../../base/bytes.js'
export { fromHex, toHex } from '../../base/bytes.js'
export type { Json, JsonObject } from '../../base/canonical-json.js'
export { CodedError, codeOf, messageOf, reasonOf } from '../../base/coded-error.js'
export { fieldOf, isRecord } from '../../base/fields.js'
export { parseJson } from '../../base/json-body.js'
export { LengthPrefixedReader, lengthPrefixed } from '../../base/length-prefixed.js'
export { type LogOnce, logOnce } from '../../base/log-once.js'
export { type Serial, serial } from '../../base/serial.js'
export type { BuiltIn, ProtectedKeys } from './built-in.js'
export type * from './capabilities.js'
export { type ClientOf, type Contract, clientOf, defineContract, type ServiceContract } from './contract.js'
export type { Call, Context, ModuleDefinition, Service, ServicesOf, SettingsSchema } from './definition.js'
export { type Counter, gaugeOf } from './gauge.js'
export { repeat, subscribe } from './routines.js'
export type { InputOf, OutputOf, Schema } from './schema.js'
export { HttpError } from './serving/http-error.js'
export { type HttpServerOptions, httpServer, httpsServer } from './serving/http-server.js'
export {
  RPC_CODES,
  RpcError,
  type RpcLimits,
  type RpcMethod,
  type RpcOptions,
  readParam,
  rpcServer,
} from './serving/json-rpc.js'
export type { HttpLimits } from './serving/limits.js'
export { type HttpReply, type HttpRequest, jsonReply } from './serving/messages.js'
export { type HttpOptions, type HttpRoute, httpRouter, type WholeRequest } from './serving/router.js'
export { type Change, changeEach, changeKeys, pemFrom, type ReadText } from './setting-files.js'
export { storedValues } from './stored-values.js'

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
