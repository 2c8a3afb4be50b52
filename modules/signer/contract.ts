/**
 * The signer's services, for the modules that call it, and the functions that go with its keys.
 *
 * @module
 */
export type { Delegation } from 'redoubt/ethereum'
export { type SignerClient, signerClient } from './bus/client.js'
export type {
  ApiReply,
  ApiRequest,
  KeyEvidence,
  KeyListing,
  PubkeysReply,
  RecordEntry,
  RecordRange,
  RecordReply,
  Scheme,
  Signed,
  SignedDelegation,
  SignedProxyDelegation,
  SignedRegistration,
  SignProxyReply,
  SignProxyRequest,
  SignReply,
  SignRequest,
} from './bus/messages.js'
export { signerContract } from './bus/schemas.js'
export { type KeystoreFile, packKeystores } from './keys/key-pack.js'
export { KEYSTORES_SECRET, SECRETS, SERVICES } from './names.js'
export { type KeyEvidenceOptions, type VerifiedKey, verifyKeyEvidence } from './verify-key-evidence.js'
