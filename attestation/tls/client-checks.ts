// Mutual attestation: what a server asks of its clients.

import { CodedError } from '../../base/coded-error.js'
import type { Quoter } from '../attester.js'
import type { Binding } from '../binding.js'
import { pinsSoftware, readOptions, type VerifyOptions } from '../options.js'
import { pinsBoot } from '../policy/policy.js'
import { readPolicy } from '../policy/read.js'
import { createVerifier, type Verifier } from '../verifier.js'
import type { Message } from './message.js'
import type { VerifiedPeer } from './peer.js'
import { verifyPeer } from './peer-evidence.js'

export type ClientChecks = Omit<VerifyOptions, 'nonce' | 'binding'>

/**
 * Whether only named software can pass these checks. A peer needs to match just one record of a policy, so the weakest
 * counts. Throws if an option is not valid.
 */
export function pinsEveryPeer(checks: ClientChecks): boolean {
  readOptions(checks)
  const { workloadIds, records } = readPolicy(checks.policy ?? { format: 1 })
  const byWorkloadId = checks.workloadId !== undefined || workloadIds !== undefined
  return pinsSoftware(checks) && (byWorkloadId || (records?.every(pinsBoot) ?? false))
}

export function verifyClient(
  verifier: Verifier,
  source: string,
  message: Message,
  binding: Binding,
  attachments?: object,
): Promise<VerifiedPeer> {
  return verifyPeer(`The client at ${source}`, message, attachments, (bytes) => verifier.verify(bytes, { binding }))
}

export function clientVerifier(clients: ClientChecks, listener: string, attester: Quoter | undefined): Verifier {
  if (!pinsEveryPeer(clients)) {
    throw new CodedError(
      'OPTION_INVALID',
      `The clients of ${listener} are not pinned, so any enclave could pass. Give a workload ID, or a policy whose every record pins the boot registers.`,
    )
  }
  if (clients.trustRoot !== undefined && attester?.platform.simulated === false) {
    throw new CodedError(
      'OPTION_INVALID',
      `${listener} would trust simulated clients, which an enclave on real hardware never does. Remove the trust root.`,
    )
  }
  return createVerifier(clients)
}
