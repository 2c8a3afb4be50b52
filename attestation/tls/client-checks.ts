// Mutual attestation: what a server asks of its clients.

import { CodedError } from '../../base/coded-error.js'
import type { Quoter } from '../attester.js'
import { pinsSoftware, readOptions, type VerifyOptions } from '../options.js'
import { pinsBoot } from '../policy/policy.js'
import { readPolicy } from '../policy/read.js'
import { createVerifier, type Verifier } from '../verifier.js'

export type ClientChecks = Omit<VerifyOptions, 'nonce' | 'binding'>

/** Which clients get in. */
export type Admission = {
  /** Admits only clients whose evidence passes these checks, which must pin their software. */
  readonly clients?: ClientChecks | undefined
  /** With `clients`, gives the workload IDs for each handshake, in place of theirs. */
  readonly clientWorkloads?: (() => readonly string[]) | undefined
}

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

export function clientVerifier(
  { clients, clientWorkloads }: Admission,
  listener: string,
  attester: Quoter | undefined,
): Verifier | undefined {
  if (!clients) return undefined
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
  const verifier = createVerifier(clients)
  return { verify: (evidence, checks) => verifier.verify(evidence, { ...checks, workloadId: clientWorkloads?.() }) }
}
