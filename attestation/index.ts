/**
 * Verifies enclaves: a quote, a challenge reply or a live endpoint. Loads no native code, and runs on any system.
 *
 * @example
 * import { connectAttested, RefusalError } from 'redoubt/attestation'
 *
 * try {
 *   const { socket, attestation } = await connectAttested('https://203.0.113.7:7936', { workloadId })
 *   console.log(attestation.modules)
 *   socket.end()
 * } catch (error) {
 *   if (!(error instanceof RefusalError)) throw error
 *   console.error(error.code, error.message, error.established)
 * }
 *
 * @module
 */

export type { Hex } from '../base/bytes.js'
export { CodedError } from '../base/coded-error.js'
export { createQuoter, type Quoter } from './attester.js'
export type { Binding } from './binding.js'
export {
  INTEL_HOSTS,
  openAzureDevice,
  openNsmDevice,
  openTdxDevice,
  type Platform,
  pinsEveryPeer,
} from './deprecated.js'
export { type PolicyCode, PolicyError, RefusalError, type VerificationCode, VerificationError } from './errors.js'
export { replayEventLog } from './event-logs/replay.js'
export type { EvidenceDocument, EvidenceInput } from './evidence.js'
export type { Grants, ListenGrant, OperatorChosen } from './module-events.js'
export type { VerifyOptions } from './options.js'
export type { PolicyInput } from './policy/read.js'
export { createNitroSimulator } from './simulator/nitro-simulator.js'
export { createTdxSimulator, type TdxSimulatorOptions } from './simulator/tdx-simulator.js'
export {
  type KeyProof,
  type ProofOptions,
  type StatementProof,
  verifyModuleKey,
  verifyStatement,
} from './statements.js'
export type { CollateralInput, TdxCollateral } from './tdx/collateral.js'
export type { WorkloadIdOptions, WorkloadRegisters } from './tdx/workload-id.js'
export {
  type AttestedConnection,
  type AttestedEndpoint,
  attestEndpoint,
  type ConnectOptions,
  connectAttested,
} from './tls/client.js'
export { type AttestedFetch, createAttestedFetch } from './tls/fetch.js'
export type { AttestedServer } from './tls/listener.js'
export { type Peer, peerOf, type VerifiedPeer } from './tls/peer.js'
export { guardPeerHeaders } from './tls/peer-headers.js'
export { type AttestedServerOptions, createAttestedServer } from './tls/server.js'
export { type AttestedHttpOptions, attestedHttp } from './tls/viem-transport.js'
export { type AttestedWebSocket, connectAttestedWebSocket, type WebSocketOptions } from './tls/websocket.js'
export type { Established, TcbPart, TcbReport, TcbStatus, TdxRegisters, Verified, VerifiedModule } from './verified.js'
export { createVerifier, type Verifier, verifyEvidence } from './verifier.js'
export { computeWorkloadId, computeWorkloadIds } from './workload-id.js'
