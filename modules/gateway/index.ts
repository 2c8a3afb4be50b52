/**
 * Asks a gateway for a commitment, verifies it, and later checks that it was kept.
 *
 * @module
 */
export type { Delegation, Signed } from 'redoubt/ethereum'
export { type CommitmentOutcome, checkCommitment } from './client/check-kept.js'
export {
  type CommitmentTerms,
  connectGateway,
  type Fees,
  type GatewayClient,
  type GatewayOptions,
  type Receipt,
} from './client/connect.js'
export { type TransactionProof, verifyTransactionProof } from './client/transaction-proof.js'
export { type ChainInput, type VerifiedCommitment, verifyCommitment } from './client/verify.js'
export type { GatewayIdentity, RefusalCode } from './contract.js'
export type { Commitment } from './messages.js'
