import type { KeyObject } from 'node:crypto'
import { Cursor } from '../../base/binary.js'
import { sha256, toHex } from '../../base/bytes.js'
import { Malformed } from '../../base/malformed.js'
import { remember, type Store } from '../../base/memo.js'
import { parseAs, VerificationError } from '../errors.js'
import { USAGE } from '../x509/certificate.js'
import { type ChainContext, type Chained, checkChain, nameOf } from '../x509/chain.js'
import { checkNotRevoked } from '../x509/crl.js'
import { importPublicKey, verifyP256 } from '../x509/p256.js'
import type { CheckedCollateral } from './collateral-checks.js'
import { type PckFacts, readPckExtension } from './pck-extension.js'
import { type Certification, QE_REPORT, type QeReport, type Quote } from './quote.js'
import type { QeIdentity } from './tcb-documents.js'

/** A machine whose attestation key leads to the anchor. What collateral says about it is still to be checked. */
export type Machine = PckFacts & { readonly pck: Chained; readonly qe: QeReport; readonly attestationKey: KeyObject }

export type MachineContext = ChainContext & { readonly machines: Store<Machine> }

/** The root vouches for the PCK key, that for the quoting enclave's report, and the report for the attestation key. */
export function checkMachine({ certification, certificationBytes }: Quote, context: MachineContext): Machine {
  return remember(context.machines, context.anchor.fingerprint + certificationBytes.toString('latin1'), () => {
    const pem = certification.pckChain.toString('latin1').replace(/\0$/, '')
    const pck = checkChain(pem, 3, "The quote's PCK certificate chain", context)
    const facts = parseAs('CERTIFICATE_INVALID', 'The PCK certificate', () => readPck(pck))
    const qe = checkQeReport(certification, pck)
    const attestationKey = parseAs('QUOTE_MALFORMED', 'The quote', () => importPublicKey(certification.attestationKey))
    return { ...facts, pck, qe, attestationKey }
  })
}

function readPck(pck: Chained): PckFacts {
  const isPck = pck.commonName?.includes('SGX PCK Certificate') && pck.caDepth === undefined
  if (!isPck || !(pck.usage & USAGE.digitalSignature)) throw new Malformed(`${nameOf(pck)} stands in its place`)
  return readPckExtension(pck)
}

function checkQeReport({ qeReport, qeSignature, attestationKey, authData }: Certification, pck: Chained): QeReport {
  if (!verifyP256(qeReport, qeSignature, pck.key, 'ieee-p1363')) {
    throw new VerificationError(
      'QE_REPORT_INVALID',
      "The quoting enclave's report does not carry the PCK certificate's signature. The quote was altered or forged.",
    )
  }
  const qe = QE_REPORT.read(new Cursor(qeReport), 'the QE report')
  if (!qe.reportData.subarray(0, 32).equals(sha256(attestationKey, authData))) {
    throw new VerificationError(
      'QE_REPORT_INVALID',
      "The quoting enclave's report vouches for another attestation key than the quote's. The quote was altered or forged.",
    )
  }
  return qe
}

/** The collateral must be about this machine, revoke none of its certificates, and name its quoting enclave. */
export function checkMachineAgainst(machine: Machine, collateral: CheckedCollateral): void {
  const { fmspc, pceId } = collateral.tcbInfo
  if (!machine.fmspc.equals(fmspc) || !machine.pceId.equals(pceId)) {
    throw new VerificationError(
      'COLLATERAL_MISMATCH',
      `The collateral is for FMSPC ${toHex(fmspc)} and PCE-ID ${toHex(pceId)}; the quote comes from ${toHex(machine.fmspc)} and ${toHex(machine.pceId)}. Fetch the collateral for this machine.`,
    )
  }
  checkNotRevoked(machine.pck.parent ?? machine.pck, collateral.rootCrl)
  checkNotRevoked(machine.pck, collateral.pckCrl)
  checkQeIdentity(machine.qe, collateral.qeIdentity)
}

function checkQeIdentity(qe: QeReport, identity: QeIdentity): void {
  const masked = (value: Buffer, mask: Buffer): Uint8Array => value.map((byte, index) => byte & (mask[index] ?? 0))
  const compare = (field: string, found: Uint8Array, expected: Buffer): void => {
    if (!expected.equals(found)) throw mismatch(field, toHex(found), toHex(expected))
  }
  compare('MRSIGNER', qe.mrSigner, identity.mrsigner)
  compare('MISCSELECT', masked(qe.miscSelect, identity.miscselectMask), identity.miscselect)
  compare('ATTRIBUTES', masked(qe.attributes, identity.attributesMask), identity.attributes)
  const product = qe.isvProdId.readUInt16LE()
  if (product !== identity.isvprodid) throw mismatch('ISVPRODID', product, identity.isvprodid)
}

function mismatch(field: string, found: string | number, expected: string | number): VerificationError {
  return new VerificationError(
    'QE_IDENTITY_MISMATCH',
    `The quoting enclave's ${field} is ${found}; Intel's has ${expected}. The host must run Intel's own TDX quoting enclave.`,
  )
}
