/**
 * The signer's services, for the modules that call it.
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
export { KEYSTORES_SECRET, SECRETS, SERVICES } from './names.js'
