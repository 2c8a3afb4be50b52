import { type Hex, isZero, toHex } from '../../base/bytes.js'
import { CodedError } from '../../base/coded-error.js'
import { remember, type Store } from '../../base/memo.js'
import { VerificationError } from '../errors.js'
import type { Established, QuoteFacts, TcbFacts } from '../verified.js'
import { verifyP256 } from '../x509/p256.js'
import { checkValidity } from '../x509/validity.js'
import type { TdxCollateral } from './collateral.js'
import { type CollateralContext, checkCollateral } from './collateral-checks.js'
import { checkMachine, checkMachineAgainst, type Machine, type MachineContext } from './machine-checks.js'
import { ATTRIBUTE, type Quote, registersOf } from './quote.js'
import { INTEL_ROOT } from './root.js'
import { evaluateTcb } from './tcb-status.js'
import { hashRegisters, workloadPreimage } from './workload-id.js'

export type QuoteContext = MachineContext & CollateralContext & { readonly workloadIds: Store<Hex> }

export type VerifiedQuote = { readonly facts: QuoteFacts & TcbFacts; readonly tcbFindings: readonly string[] }

/** Intel's DCAP procedure. It judges no policy. Facts go into `established` as their signatures are checked. */
export function verifyQuote(
  quote: Quote,
  source: TdxCollateral | undefined,
  at: number,
  context: QuoteContext,
  established: Established,
): VerifiedQuote {
  const machine = checkMachine(quote, context)
  checkQuoteSignature(quote, machine)
  const collateral = checkCollateral(source ?? missingCollateral(machine), context)
  checkMachineAgainst(machine, collateral)
  const quoteFacts = factsOf(quote, machine, context)
  Object.assign(established, quoteFacts)

  const expires = Math.min(checkValidity(machine.pck.validity, at), checkValidity(collateral.validity, at))
  const { tcbInfo, qeIdentity } = collateral
  const { teetcbsvn, teetcbsvn2, mrsignerseam, seamattributes } = quote.report
  const { sgxSvns, pceSvn } = machine
  const qeSvn = machine.qe.isvSvn.readUInt16LE()
  const svns = { sgxSvns, pceSvn, qeSvn, teetcbsvn, teetcbsvn2, mrsignerseam, seamattributes }
  const { status, advisoryIds, platform, module, qe, findings } = evaluateTcb(svns, tcbInfo, qeIdentity)
  const tcb = {
    fmspc: quoteFacts.fmspc,
    evaluationNumber: Math.min(tcbInfo.tcbEvaluationDataNumber, qeIdentity.tcbEvaluationDataNumber),
    platform,
    module,
    qe,
    expires: new Date(expires).toISOString(),
  }
  const facts = Object.assign(established, quoteFacts, { tcbStatus: status, advisoryIds, tcb })
  if (status === 'Revoked') {
    throw new VerificationError(
      'TCB_REVOKED',
      `${findings.join(' ')} Update the host; a revoked TCB is never accepted.`,
    )
  }
  return { facts, tcbFindings: findings }
}

function checkQuoteSignature({ signed, signature }: Quote, { attestationKey }: Machine): void {
  if (verifyP256(signed, signature, attestationKey, 'ieee-p1363')) return
  throw new VerificationError(
    'QUOTE_SIGNATURE',
    "The quote's header and body do not carry its attestation key's signature. The quote was altered or forged.",
  )
}

function missingCollateral({ fmspc }: Machine): never {
  throw new CodedError(
    'COLLATERAL_MISSING',
    `The evidence came without collateral. Pass Intel's collateral for FMSPC ${toHex(fmspc)} with --collateral (collateral).`,
  )
}

function factsOf(
  { report, version, bodyType, length }: Quote,
  machine: Machine,
  { anchor, workloadIds }: QuoteContext,
): QuoteFacts {
  const attributes = report.tdattributes.readBigUInt64LE()
  // Keccak in JavaScript takes as long as the signature check.
  const preimage = workloadPreimage(report)
  return {
    platform: 'tdx',
    simulated: anchor.fingerprint !== INTEL_ROOT.fingerprint,
    debug: (attributes & ATTRIBUTE.debug) !== 0n,
    septVeDisable: (attributes & ATTRIBUTE.septVeDisable) !== 0n,
    serviceTdBound: report.mrservicetd !== undefined && !isZero(report.mrservicetd),
    registers: registersOf(report),
    reportData: toHex(report.reportData),
    workloadId: remember(workloadIds, preimage.toString('latin1'), () => hashRegisters(preimage)),
    fmspc: toHex(machine.fmspc),
    quote: { version, bodyType, length },
  }
}
