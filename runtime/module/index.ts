/**
 * All that a module needs of the runtime: its definition, its contract, its hooks, and serving HTTP and JSON-RPC.
 *
 * @module
 */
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
export type { BuiltIn } from './built-in.js'
export type * from './capabilities.js'
export { type ClientOf, type Contract, clientOf, defineContract, type ServiceContract } from './contract.js'
export { defineModule, type TypedModule } from './define-module.js'
export type { Call, Context, ModuleDefinition, Service, ServicesOf, SettingsSchema } from './definition.js'
export { type Counter, gaugeOf } from './gauge.js'
export { type Callers, defineHooks, type Hooks, type ProtectedKeys, type RequestedGrants } from './hooks.js'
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
export { type Change, changeEach, changeKeys, pemFrom, type ReadText, tableIn } from './setting-files.js'
export { storedValues } from './stored-values.js'
