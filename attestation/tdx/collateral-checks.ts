import type { z } from 'zod'
import { parseHex } from '../../base/bytes.js'
import { parseJson, parseShape } from '../../base/malformed.js'
import type { Store } from '../../base/memo.js'
import { parseAs, type VerificationCode, VerificationError } from '../errors.js'
import { USAGE } from '../x509/certificate.js'
import { type ChainContext, type Chained, checkChain, nameOf } from '../x509/chain.js'
import { type Crl, checkCrl, checkNotRevoked } from '../x509/crl.js'
import { verifyP256 } from '../x509/p256.js'
import type { Validity } from '../x509/validity.js'
import type { TdxCollateral } from './collateral.js'
import { type QeIdentity, qeIdentitySchema, type TcbInfo, tcbInfoSchema } from './tcb-documents.js'

/** Collateral whose every signature leads to the anchor. Its dates are still to be checked. */
export type CheckedCollateral = {
  readonly source: TdxCollateral
  readonly rootCrl: Crl
  readonly pckCrl: Crl
  readonly tcbInfo: TcbInfo
  readonly qeIdentity: QeIdentity
  readonly validity: readonly Validity[]
}

export type CollateralContext = ChainContext & { readonly collateral: Store<CheckedCollateral> }

export function checkCollateral(source: TdxCollateral, context: CollateralContext): CheckedCollateral {
  // The signatures only find a candidate. Comparing every field is what makes it the same, and costs less than a hash.
  const key = `${context.anchor.fingerprint} ${source.tcb_info_signature} ${source.qe_identity_signature}`
  const known = context.collateral.get(key)
  const fields = Object.keys(source) as (keyof TdxCollateral)[]
  if (known && fields.every((field) => known.source[field] === source[field])) return known
  const checked = checkSignatures(source, context)
  context.collateral.set(key, checked)
  return checked
}

function checkSignatures(source: TdxCollateral, context: ChainContext): CheckedCollateral {
  const pckCa = checkChain(source.pck_crl_issuer_chain, 2, "The PCK CRL's issuer chain", context)
  const readCrl = (hex: string, signer: Chained, subject: string): Crl =>
    checkCrl(readHex(hex, 'CRL_INVALID', subject), signer, subject)
  const rootCrl = readCrl(source.root_ca_crl, pckCa.parent ?? pckCa, 'The root CA CRL')
  checkNotRevoked(pckCa, rootCrl)
  const pckCrl = readCrl(source.pck_crl, pckCa, 'The PCK CRL')

  const validity = [rootCrl.validity, pckCrl.validity, ...pckCa.validity]
  function readDocument<T extends { issueDate: number; nextUpdate: number }>(
    field: 'tcb_info' | 'qe_identity',
    subject: string,
    schema: z.ZodType<T>,
  ): T {
    const signer = checkChain(source[`${field}_issuer_chain`], 2, `${subject}'s issuer chain`, context)
    checkNotRevoked(signer, rootCrl)
    checkDocumentSignature(source[field], source[`${field}_signature`], signer, subject)
    const document = parseAs('COLLATERAL_INVALID', subject, () => parseShape(schema, parseJson(source[field])))
    const { issueDate: from, nextUpdate: until } = document
    validity.push({ subject, from, until, expiredCode: 'COLLATERAL_EXPIRED' }, ...signer.validity)
    return document
  }
  const tcbInfo = readDocument('tcb_info', 'The TCB info', tcbInfoSchema)
  const qeIdentity = readDocument('qe_identity', 'The QE identity', qeIdentitySchema)
  return { source, rootCrl, pckCrl, tcbInfo, qeIdentity, validity }
}

function checkDocumentSignature(text: string, signature: string, signer: Chained, subject: string): void {
  // Other keys also lead to the root, and a broken machine leaks one of them.
  const isTcbSigner = signer.commonName?.includes('SGX TCB Signing') && signer.caDepth === undefined
  if (!isTcbSigner || !(signer.usage & USAGE.digitalSignature)) {
    throw new VerificationError(
      'COLLATERAL_INVALID',
      `${subject} comes from ${nameOf(signer)}; only the TCB signing certificate may sign it. Fetch the collateral again.`,
    )
  }
  const bytes = readHex(signature, 'COLLATERAL_INVALID', `${subject}'s signature`)
  if (!verifyP256(Buffer.from(text), bytes, signer.key, 'ieee-p1363')) {
    throw new VerificationError(
      'COLLATERAL_INVALID',
      `${subject} does not carry the signature of ${nameOf(signer)}. Fetch it again, and keep its text byte for byte.`,
    )
  }
}

function readHex(text: string, code: VerificationCode, subject: string): Buffer {
  const bytes = parseHex(text)
  if (!bytes) throw new VerificationError(code, `${subject} is not hex. Fetch the collateral again.`)
  return bytes
}
