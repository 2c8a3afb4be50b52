/**
 * Chains, forks, signing domains, clients for nodes and relays, transactions, and the messages of preconfirmations: what
 * the built-in modules know of Ethereum, for any module. A module bundles only the parts that it imports.
 *
 * @module
 */

export { hexSchema, looseHexSchema, quantitySchema } from '../base/hex-schema.js'
export { BeaconClient, type SlotAttributes } from './clients/beacon-client.js'
export { type ExecutionAccount, type ExecutionBlock, ExecutionClient } from './clients/execution-client.js'
export {
  attestedDialer,
  collateralUrls,
  readAttestationFiles,
  serverAttestationSchema,
} from './clients/http/attested.js'
export { type Dialer, dialerFor } from './clients/http/dialer.js'
export { describeReply, HttpClient, urlUnder } from './clients/http/http-client.js'
export { atDeadline, HttpUpstream, type UpstreamReply, type UpstreamRequest } from './clients/http/upstream.js'
export { JsonRpcClient, type JsonRpcOptions, type JsonRpcTransport } from './clients/json-rpc/client.js'
export { Lookahead } from './clients/lookahead.js'
export { BID_TRACE_FIELDS, type BidTrace, bidTraceRoot } from './consensus/bid-trace.js'
export {
  BUILDER_FORKS,
  type BuilderFork,
  bidTraceOf,
  builderForksAt,
  type PayloadAndBlobs,
  payloadHeaderOf,
  type SignedBid,
  type SignedBlindedBlock,
} from './consensus/builder-types.js'
export { type ApiEncoding, apiEncoding, stringifyWithBigInts } from './consensus/encodings.js'
export {
  type EngineAttributes,
  type EngineEnvelope,
  fromEngineEnvelope,
  toEngineWithdrawal,
} from './consensus/payloads.js'
export { commitBoostSigningRoot, proxyDelegationRoot, signingDomain, signingRoot } from './consensus/signing.js'
export { msIntoSlot, slotAtTime, slotStartTime } from './consensus/slot-clock.js'
export type { BlobSidecar } from './execution/blobs.js'
export {
  blobBaseFee,
  GAS_PER_BLOB,
  maxBigInt,
  minBigInt,
  nextBaseFee,
  nextGasLimit,
  type ParentGas,
} from './execution/fees.js'
export { intrinsicGas, transactionProblem, transferGas } from './execution/intrinsic-gas.js'
export { keccak } from './execution/keccak.js'
export { checkBlobSidecar, verifyKzgProof } from './execution/kzg.js'
export { readPrivateKey } from './execution/private-key.js'
export { addressOfPrivateKey, recoverAddress, recoverPublicKey, signDigest } from './execution/secp256k1.js'
export {
  decodeTransaction,
  encodeWithSidecar,
  signTransaction,
  type Transaction,
  type TransactionMessage,
  type UnsignedTransaction,
} from './execution/transactions.js'
export { blsPointWords } from './fabric/bls-points.js'
export { CONSTRAINTS_ROUTES, ConstraintsApi, receiverHeaders } from './fabric/constraints-api.js'
export { delegationProblem } from './fabric/delegation.js'
export { INCLUSION_TYPE, readInclusion, writeInclusion } from './fabric/inclusion.js'
export { FABRIC_FORKS, FABRIC_LIMITS } from './fabric/limits.js'
export {
  type Constraint,
  type ConstraintProofs,
  type Constraints,
  constraintProofsJson,
  constraintProofsSchema,
  type Delegation,
  type FabricSignature,
  parseFabricJson,
  parseFabricList,
  type Signed,
  signedDelegationSchema,
  signedMessageJson,
  uint64Schema,
} from './fabric/messages.js'
export { type ConstraintDemands, constraintProofProblem, proveConstraints } from './fabric/proofs.js'
export { constraintsRelaysSchema } from './fabric/relay-settings.js'
export { fabricRoots } from './fabric/roots.js'
export { SlotConstraints } from './fabric/slot-constraints.js'
export { chainSchema, chainWithId, partialChainSchema, timedChainSchema } from './forks/chain-schema.js'
export { type Chain, chainName, type PartialChain, type TimedChain } from './forks/chains.js'
export { declareForks } from './forks/declare-forks.js'
export { EXECUTION_FORKS, type ExecutionFork, FORK_NAMES, FORKS, type Fork, type ForkName } from './forks/forks.js'
export { forkAt, forkProblem } from './forks/schedule.js'
export { bigIntToBytes, bytesToBigInt, toQuantity, ZERO_ADDRESS, ZERO_HASH } from './hex.js'
export {
  connectGrants,
  etherAmountSchema,
  httpUrlSchema,
  listenAddressSchema,
  moduleNameSchema,
  nodeUrlSchema,
  parseHttpUrl,
  readMeasured,
  urlsIn,
} from './settings.js'
