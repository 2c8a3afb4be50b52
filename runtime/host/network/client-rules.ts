import type { ClientRules } from '../../../attestation/module-events.js'
import type { VerifyOptions } from '../../../attestation/options.js'

/** A listener's measured rules, as the verifier takes them. */
export function clientChecks({ policy, workloadIds, ...others }: ClientRules): VerifyOptions {
  return { ...others, workloadId: workloadIds, policy: policy === undefined ? undefined : JSON.stringify(policy) }
}
