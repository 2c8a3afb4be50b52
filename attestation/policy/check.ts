import { fromHex, type Hex } from '../../base/bytes.js'
import { PolicyError } from '../errors.js'
import type { Facts, LogFacts } from '../verified.js'
import { checkModuleRules } from './module-rules.js'
import { BOOT_PIN_ADVICE, type Policy, pinsBoot } from './policy.js'
import { matchRecord, pinsAnything } from './records.js'

export type Circumstances = {
  /** In milliseconds. */
  readonly at: number
  /** The evidence answers the caller's own nonce or connection. */
  readonly fresh: boolean
  /** These explain a status other than UpToDate. */
  readonly tcbFindings: readonly string[]
  /** From the options. The policy's own list has to hold as well. */
  readonly workloadIds: readonly Hex[] | undefined
}

export type Verdict = {
  readonly pinned: boolean
  /** The code that wrote the module log is pinned, so the log can be believed. */
  readonly bootPinned: boolean
  readonly measurementId: string | undefined
}

/** Refuses what `policy` does not accept. */
export function checkPolicy(facts: Facts & Partial<LogFacts>, policy: Policy, circumstances: Circumstances): Verdict {
  if (policy.platforms && !policy.platforms.includes(facts.platform)) {
    throw new PolicyError(
      'POLICY_MISMATCH',
      `The evidence comes from ${facts.platform}; the policy wants ${policy.platforms.join(' or ')}.`,
    )
  }
  checkDebug(facts, policy)
  if (facts.platform !== 'nitro') {
    checkTcb(facts, policy, circumstances.tcbFindings)
    checkAttributes(facts, policy)
  }
  checkAge(facts, policy, circumstances)
  const verdict = checkSoftware(facts, policy, circumstances)
  if (facts.runtime?.sandbox === false && !policy.allowNoSandbox) {
    throw new PolicyError(
      'SANDBOX_OFF',
      'The enclave was started with --no-sandbox, so nothing enforces the grants. Start it with the sandbox, or accept that with --allow-no-sandbox (allowNoSandbox).',
    )
  }
  if (policy.modules === undefined && policy.otherModules === undefined) return verdict
  if (!facts.modules) {
    throw new PolicyError(
      'MODULES_UNPROVEN',
      'The policy has rules on modules, but the evidence came without a module log.',
    )
  }
  if (!verdict.bootPinned) {
    throw new PolicyError(
      'MODULES_UNPROVEN',
      `The policy has rules on modules, but any enclave can invent a module log. ${BOOT_PIN_ADVICE}`,
    )
  }
  checkModuleRules(facts.modules, policy)
  return verdict
}

type TdFacts = Exclude<Facts, { platform: 'nitro' }>

function checkDebug({ debug, platform }: Facts, { allowDebug }: Policy): void {
  if (!debug || allowDebug) return
  const finding =
    platform === 'nitro'
      ? 'PCR0, PCR1 and PCR2 are all zero, which is how Nitro marks an enclave started with --debug-mode or --attach-console. They say nothing of its image, whatever the build printed, and its console is open to the parent.'
      : "The enclave runs in debug mode, so the machine's owner can read and change its memory."
  throw new PolicyError(
    'DEBUG_NOT_ALLOWED',
    `${finding} Launch it without debug, or accept that with --allow-debug (allowDebug).`,
  )
}

function checkTcb({ tcbStatus, advisoryIds, tcb }: TdFacts, policy: Policy, findings: readonly string[]): void {
  if (tcbStatus !== 'UpToDate' && !policy.allowTcb?.includes(tcbStatus)) {
    const advisories = advisoryIds.length > 0 ? ` Advisories: ${advisoryIds.join(', ')}.` : ''
    const remedy = tcbStatus.startsWith('TDRelaunch') ? 'Relaunch the enclave' : 'Update the host'
    throw new PolicyError(
      'TCB_NOT_ALLOWED',
      `The TCB status is ${tcbStatus}, not UpToDate. ${findings.join(' ')}${advisories} ${remedy}, or accept the risk with --allow-tcb ${tcbStatus} (allowTcb).`,
    )
  }
  const open = advisoryIds.filter((id) => policy.allowAdvisories?.includes(id) === false)
  if (open.length > 0) {
    throw new PolicyError(
      'ADVISORY_NOT_ALLOWED',
      `The machine is open to ${open.join(', ')}. Update the host, or add them to allow_advisories.`,
    )
  }
  if (tcb.evaluationNumber < (policy.minTcbEvaluationNumber ?? 0)) {
    throw new PolicyError(
      'TCB_EVALUATION_OLD',
      `The collateral is from Intel's TCB evaluation ${tcb.evaluationNumber}; the policy needs ${policy.minTcbEvaluationNumber}. Use newer collateral.`,
    )
  }
}

function checkAttributes({ septVeDisable, serviceTdBound, registers }: TdFacts, policy: Policy): void {
  if (policy.requireSeptVeDisable && !septVeDisable) {
    throw new PolicyError(
      'SEPT_VE_ENABLED',
      'SEPT_VE_DISABLE, bit 28 of TDATTRIBUTES, is clear, and the options require it. Launch the enclave with it set.',
    )
  }
  if (policy.refuseServiceTd && serviceTdBound) {
    throw new PolicyError(
      'SERVICE_TD_BOUND',
      `MRSERVICETD is ${registers.mrservicetd}, and the options require zero. Launch the enclave without a service TD.`,
    )
  }
  const isSet = (bit: number): boolean =>
    ((fromHex(registers.tdattributes).readBigUInt64LE() >> BigInt(bit)) & 1n) === 1n
  const wrong = policy.setBits?.find((bit) => !isSet(bit)) ?? policy.clearBits?.find(isSet)
  if (wrong === undefined) return
  const [found, wanted] = isSet(wrong) ? ['set', 'clear'] : ['clear', 'set']
  throw new PolicyError(
    'ATTRIBUTE_NOT_ALLOWED',
    `Bit ${wrong} of TDATTRIBUTES is ${found}; the policy wants it ${wanted}.`,
  )
}

function checkAge(facts: Facts, { maxAgeSeconds }: Policy, { at, fresh }: Circumstances): void {
  if (maxAgeSeconds === undefined || (fresh && facts.platform !== 'nitro')) return
  if (facts.platform !== 'nitro') {
    throw new PolicyError(
      'EVIDENCE_STALE',
      'The policy sets a maximum age, but a TDX quote carries no time. Show that it is fresh with a nonce.',
    )
  }
  const seconds = Math.floor((at - Date.parse(facts.issuedAt)) / 1000)
  if (seconds <= maxAgeSeconds) return
  throw new PolicyError(
    'EVIDENCE_STALE',
    `The evidence is ${seconds} s old; the policy's limit is ${maxAgeSeconds} s. Ask the enclave again.`,
  )
}

function checkSoftware(facts: Facts, policy: Policy, circumstances: Circumstances): Verdict {
  const lists = [circumstances.workloadIds, policy.workloadIds].filter((list) => list !== undefined)
  const unmet = lists.find((list) => !list.includes(facts.workloadId))
  if (unmet) {
    throw new PolicyError(
      'WORKLOAD_MISMATCH',
      `The workload ID is ${facts.workloadId}; expected ${unmet.join(' or ')}. The enclave runs other firmware, code, settings or grants: compare its registers and modules with those you expect.`,
    )
  }
  const record = policy.records && matchRecord(facts, policy.records, policy)
  const isFirmwarePinned = facts.platform !== 'nitro' && policy.firmware?.includes(facts.registers.mrtd)
  if (facts.platform === 'azure-tdx' && !facts.azure.akCertified && !record?.registers.mrtd && !isFirmwarePinned) {
    throw new PolicyError(
      'ATTESTATION_KEY_UNCERTIFIED',
      `The attestation key has no certificate from Microsoft, so any TDX guest could have invented it and its PCRs. Get evidence with the certificate, or if MRTD ${facts.registers.mrtd} is Microsoft's paravisor, name it with --firmware (firmware).`,
    )
  }
  return {
    pinned: lists.length > 0 || (record !== undefined && pinsAnything(record)),
    bootPinned: lists.length > 0 || (record !== undefined && pinsBoot(record)),
    measurementId: record?.id,
  }
}
