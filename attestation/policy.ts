import type { Hex } from './bytes.js'
import { PolicyError } from './errors.js'
import type { LogFacts, QuoteFacts, TcbFacts, TcbStatus } from './verified.js'

/** Which genuine evidence the caller accepts. */
export type Policy = {
  readonly workloadIds: readonly Hex[] | undefined
  readonly allowTcb: readonly TcbStatus[]
  readonly allowDebug: boolean
  readonly allowNoSandbox: boolean
  readonly requireSeptVeDisable: boolean
  readonly refuseServiceTd: boolean
}

/** Refuses what `policy` does not accept. `tcbFindings` explain a status other than UpToDate. */
export function checkPolicy(
  facts: QuoteFacts & TcbFacts & Partial<LogFacts>,
  tcbFindings: readonly string[],
  policy: Policy,
): void {
  const { tcbStatus, advisoryIds, workloadId } = facts
  if (facts.debug && !policy.allowDebug) {
    throw new PolicyError(
      'DEBUG_NOT_ALLOWED',
      "The enclave runs in debug mode, so the machine's owner can read and change its memory. Launch it without debug, or accept that with --allow-debug (allowDebug).",
    )
  }
  if (tcbStatus !== 'UpToDate' && !policy.allowTcb.includes(tcbStatus)) {
    const advisories = advisoryIds.length > 0 ? ` Advisories: ${advisoryIds.join(', ')}.` : ''
    const remedy = tcbStatus.startsWith('TDRelaunch') ? 'Relaunch the enclave' : 'Update the host'
    throw new PolicyError(
      'TCB_NOT_ALLOWED',
      `The TCB status is ${tcbStatus}, not UpToDate. ${tcbFindings.join(' ')}${advisories} ${remedy}, or accept the risk with --allow-tcb ${tcbStatus} (allowTcb).`,
    )
  }
  if (policy.requireSeptVeDisable && !facts.septVeDisable) {
    throw new PolicyError(
      'SEPT_VE_ENABLED',
      'SEPT_VE_DISABLE, bit 28 of TDATTRIBUTES, is clear, and the options require it. Launch the enclave with it set.',
    )
  }
  if (policy.refuseServiceTd && facts.serviceTdBound) {
    throw new PolicyError(
      'SERVICE_TD_BOUND',
      `MRSERVICETD is ${facts.registers.mrservicetd}, and the options require zero. Launch the enclave without a service TD.`,
    )
  }
  if (policy.workloadIds && !policy.workloadIds.includes(workloadId)) {
    throw new PolicyError(
      'WORKLOAD_MISMATCH',
      `The workload ID is ${workloadId}; expected ${policy.workloadIds.join(' or ')}. The enclave runs other firmware, code, settings or grants: compare its registers and modules with those you expect.`,
    )
  }
  if (facts.runtime?.sandbox === false && !policy.allowNoSandbox) {
    throw new PolicyError(
      'SANDBOX_OFF',
      'The enclave was started with --no-sandbox, so nothing enforces the grants. Start it with the sandbox, or accept that with --allow-no-sandbox (allowNoSandbox).',
    )
  }
}
