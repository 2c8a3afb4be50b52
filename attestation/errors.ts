import { CodedError } from '../base/coded-error.js'
import { Malformed } from '../base/malformed.js'
import { shareAcrossBundles } from '../base/shared-class.js'
import type { Established } from './verified.js'

export type VerificationCode =
  | 'EVIDENCE_MALFORMED'
  | 'EVIDENCE_ABSENT'
  | 'EVIDENCE_UNSUPPORTED'
  | 'QUOTE_MALFORMED'
  | 'QUOTE_UNSUPPORTED'
  | 'QUOTE_SIGNATURE'
  | 'DOCUMENT_MALFORMED'
  | 'DOCUMENT_SIGNATURE'
  | 'ROOT_UNTRUSTED'
  | 'CERTIFICATE_INVALID'
  | 'CERTIFICATE_EXPIRED'
  | 'CERTIFICATE_REVOKED'
  | 'CRL_INVALID'
  | 'CRL_EXPIRED'
  | 'COLLATERAL_INVALID'
  | 'COLLATERAL_EXPIRED'
  | 'COLLATERAL_MISMATCH'
  | 'NOT_YET_VALID'
  | 'QE_REPORT_INVALID'
  | 'QE_IDENTITY_MISMATCH'
  | 'TDX_MODULE_MISMATCH'
  | 'TCB_NO_LEVEL'
  | 'TCB_REVOKED'
  | 'CLAIMS_MISMATCH'
  | 'AK_MISMATCH'
  | 'TPM_SIGNATURE'
  | 'PCR_SELECTION'
  | 'PCR_MISMATCH'
  | 'BINDING_MISMATCH'
  | 'EVENT_LOG_MALFORMED'
  | 'EVENT_LOG_UNSUPPORTED'
  | 'EVENT_LOG_MISMATCH'
  | 'EVENT_LOG_UNBOUND'
  | 'FRAME_MALFORMED'

export type PolicyCode =
  | 'DEBUG_NOT_ALLOWED'
  | 'TCB_NOT_ALLOWED'
  | 'SEPT_VE_ENABLED'
  | 'SERVICE_TD_BOUND'
  | 'WORKLOAD_MISMATCH'
  | 'SANDBOX_OFF'
  | 'LISTENER_MISMATCH'
  | 'ADVISORY_NOT_ALLOWED'
  | 'TCB_EVALUATION_OLD'
  | 'ATTRIBUTE_NOT_ALLOWED'
  | 'ATTESTATION_KEY_UNCERTIFIED'
  | 'EVIDENCE_STALE'
  | 'POLICY_MISMATCH'
  | 'POLICY_UNPINNED'
  | 'MODULES_UNPROVEN'
  | 'MODULE_RULE'

/** The evidence was checked and refused. Any other `CodedError` means that it could not be checked. */
export class RefusalError<Code extends string = VerificationCode | PolicyCode> extends CodedError<Code> {
  override name = 'RefusalError'
  /** What was known before the failure. Holds only facts whose signatures had been checked. */
  established: Established

  constructor(code: Code, message: string, established: Established = {}) {
    super(code, message)
    this.established = established
  }
}
shareAcrossBundles(RefusalError, 'RefusalError')

/** The evidence is not genuine, not current, or not about what it came with. No option accepts it. */
export class VerificationError extends RefusalError<VerificationCode> {
  override name = 'VerificationError'
}
shareAcrossBundles(VerificationError, 'VerificationError')

/** The evidence is genuine, but the caller's options do not accept what it says. */
export class PolicyError extends RefusalError<PolicyCode> {
  override name = 'PolicyError'
}
shareAcrossBundles(PolicyError, 'PolicyError')

/** Runs a parser, and turns its complaint into a refusal that names `subject`. */
export function parseAs<T>(code: VerificationCode, subject: string, parse: () => T): T {
  try {
    return parse()
  } catch (error) {
    if (!(error instanceof Malformed)) throw error
    const refusal = new VerificationError(code, `${subject} is malformed: ${error.message}. Get an unaltered copy.`)
    throw Object.assign(refusal, { cause: error })
  }
}
