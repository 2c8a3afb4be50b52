/**
 * What the built-in modules know of Ethereum, for any module.
 *
 * @module
 */

export { hexOf, looseHexOf } from '../base/hex-schema.js'
export { BeaconClient, followAttributes, type SlotAttributes } from './clients/beacon-client.js'
export {
  type ExecutionAccount,
  type ExecutionBlock,
  ExecutionClient,
  ExecutionClient as NodeClient,
} from './clients/execution-client.js'
export {
  attestationFrom,
  attestationSchema,
  attestedDialer,
  collateralUrls,
  type Reach,
} from './clients/http/attested.js'
export { type Dial, dialerFor } from './clients/http/dialer.js'
export { readEvents } from './clients/http/event-stream.js'
export { excerpt, JsonClient, routeUnder } from './clients/http/json-client.js'
export { atDeadline, type Exchange, type Reply, Upstream } from './clients/http/upstream.js'
export { JsonRpcClient, type JsonRpcOptions, type JsonRpcTransport } from './clients/json-rpc/client.js'
export { Lookahead } from './clients/lookahead.js'
export { BID_TRACE_FIELDS, type BidTrace, bidTraceRoot } from './consensus/bid-trace.js'
export {
  BUILDER_FORKS,
  type BuilderFork,
  builderForksAt,
  headerOf,
  headerRoot,
  type PayloadAndBlobs,
  type SignedBid,
  type SignedBlindedBlock,
  traceOf,
} from './consensus/builder-types.js'
export {
  acceptedEncoding,
  type Encoding,
  encode,
  encodingOf,
  fromJson,
  MEDIA_TYPES,
  writeJson,
} from './consensus/encodings.js'
export { type EngineAttributes, type Envelope, fromEnvelope, toEngineWithdrawal } from './consensus/payloads.js'
export {
  builderDomain,
  commitBoostDomain,
  commitmentSigningRoot,
  proxyDelegationRoot,
  signingDomain,
  signingRoot,
} from './consensus/signing.js'
export { msIntoSlot, slotAtTime, slotTime } from './consensus/slot-clock.js'
export type { Sidecar } from './execution/blobs.js'
export { BLOB_GAS, blobBaseFee, least, most, nextBaseFee, nextGasLimit, type ParentGas } from './execution/fees.js'
export { intrinsicGas, staticProblem, TRANSFER_GAS, transferGas } from './execution/intrinsic-gas.js'
export { keccak } from './execution/keccak.js'
export { checkSidecar, kzgContext, verifyKzgProof } from './execution/kzg.js'
export { readPrivateKey } from './execution/private-key.js'
export { addressOf, recoverAddress, recoverKey, sign } from './execution/secp256k1.js'
export {
  decodeTransaction,
  type Message,
  signTransaction,
  type Transaction,
  type Unsigned,
  withSidecar,
} from './execution/transactions.js'
export { blsPointWords } from './fabric/bls-points.js'
export { ConstraintsApi, ROUTES, receiverHeaders } from './fabric/constraints-api.js'
export { findDelegationProblem } from './fabric/delegation.js'
export { INCLUSION, readInclusion, writeInclusion } from './fabric/inclusion.js'
export { FABRIC_FORKS, FABRIC_LIMITS } from './fabric/limits.js'
export {
  type Constraint,
  type Constraints,
  type Delegation,
  listIn,
  type Proofs,
  parseMessages,
  proofsJson,
  proofsSchema,
  type Seal,
  type Signed,
  signedDelegationSchema,
  signedJson,
  uint64Schema,
} from './fabric/messages.js'
export { type Demands, findProofProblem, makeProofs } from './fabric/proofs.js'
export { relaysSchema } from './fabric/relay-settings.js'
export { constraintsRoot, delegationRoot, receiverRoot, registrationRoot, signingRootOf } from './fabric/roots.js'
export { SlotConstraints } from './fabric/slot-constraints.js'
export { chainSchema, chainWithId, networkSchema, timedChainSchema } from './forks/chain-schema.js'
export { type Chain, type Network, nameOf, type TimedChain } from './forks/chains.js'
export { declareForks } from './forks/declare-forks.js'
export { EXECUTION_FORKS, type ExecutionFork, FORK_NAMES, FORKS, type Fork, type ForkName } from './forks/forks.js'
export { forkAt, forkProblem } from './forks/schedule.js'
export { toBigInt, toBytes, toQuantity, ZERO_ADDRESS, ZERO_HASH } from './hex.js'
export { bytes, hexSchema, looseHexSchema } from './hex-schema.js'
export {
  connectGrants,
  httpUrl,
  listenAddress,
  moduleName,
  nodeUrl,
  parseUrl,
  readMeasured,
  urlsIn,
  wei,
} from './settings.js'
