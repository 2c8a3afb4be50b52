// Evidence made with the simulator's own keys, so that each case is wrong in exactly one way.
import { describe, expect, test } from 'vitest'
import { createVerifier, type TdxCollateral, VerificationError, verifyEvidence } from '../../../attestation/index.js'
import {
  type Authority,
  certify,
  components,
  createAuthority,
  MACHINE,
} from '../../../attestation/simulator/authority.js'
import { issueCollateral, signDocument } from '../../../attestation/simulator/collateral.js'
import { bootReport } from '../../../attestation/simulator/tdx-simulator.js'
import { writePckExtension } from '../../../attestation/tdx/pck-extension.js'
import { type QeReport, type TdReport, writeQuote } from '../../../attestation/tdx/quote.js'
import { oid } from '../../../attestation/x509/der.js'
import { sequence } from '../../../attestation/x509/der-writer.js'
import {
  type CertificateRequest,
  extension,
  type Identity,
  issueCertificate,
  issueCrl,
} from '../../../attestation/x509/issue.js'
import { generateKeyPair, signP256 } from '../../../attestation/x509/p256.js'
import { toPem } from '../../../attestation/x509/pem.js'
import { uintLE } from '../../../base/binary.js'
import { failure } from './fixtures.js'

const authority = createAuthority()
const foreign = createAuthority()
const { root, pckCa, pck, tcbSigner } = authority
const collateral = issueCollateral(authority, {}, Date.now())
const trustRoot = toPem(root.der)
const period = { from: Date.now() - 60_000, until: Date.now() + 3_600_000 }

type Forgery = {
  chain?: Partial<Authority>
  qe?: Partial<QeReport>
  report?: Partial<TdReport>
  collateral?: Partial<TdxCollateral>
}

function quoteWith({ chain, qe, report }: Forgery): Buffer {
  const key = generateKeyPair()
  const certification = certify({ ...authority, ...chain }, key, { isvSvn: uintLE(2, 6), ...qe })
  return writeQuote(5, { ...bootReport({}), ...report }, certification, (data) => signP256(data, key, 'ieee-p1363'))
}

function issue(role: string, request: Partial<CertificateRequest>): Identity {
  return issueCertificate({
    commonName: `Simulated SGX ${role}`,
    organization: 'Redoubt Simulator',
    ...period,
    ...request,
  })
}

function pckFrom(issuer: Identity, facts: object = {}, ...more: Buffer[]): Identity {
  const sgx = writePckExtension({ ...MACHINE, sgxSvns: components(6), ...facts }, Buffer.alloc(16))
  return issue('PCK Certificate', { issuer, extensions: [sgx, ...more] })
}

function signedBy(
  field: 'tcb_info' | 'qe_identity',
  chain: [Identity, ...Identity[]],
  text = collateral[field],
): Forgery {
  const pem = toPem(...chain.map(({ der }) => der))
  const signature = signDocument(text, chain[0])
  return { collateral: { [field]: text, [`${field}_signature`]: signature, [`${field}_issuer_chain`]: pem } }
}

const edited = (field: 'tcb_info' | 'qe_identity', from: string, to: string): Forgery =>
  signedBy(field, [tcbSigner, root], collateral[field].replace(from, to))
const crl = (issuer: Identity, ...revoked: Identity[]): string => issueCrl(issuer, period, revoked).toString('hex')
const crlFrom = (ca: Identity): Forgery => ({
  collateral: { pck_crl: crl(ca), pck_crl_issuer_chain: toPem(ca.der, root.der) },
})
const teeSvns = (...first: number[]): Forgery => ({ report: { teetcbsvn: Buffer.from(components(...first)) } })
const notACa = issue('PCK Platform CA', { issuer: root })

test.each<[string, Forgery, string, string]>([
  ['a PCK CRL signed by another key', { collateral: { pck_crl: crl(foreign.pckCa) } }, 'CRL_INVALID', 'signature'],
  ['a root CRL signed by another key', { collateral: { root_ca_crl: crl(foreign.root) } }, 'CRL_INVALID', 'signature'],
  ['the root CRL as the PCK CRL', { collateral: { pck_crl: crl(root) } }, 'CRL_INVALID', 'another issuer'],
  ['the PCK CRL as the root CRL', { collateral: { root_ca_crl: crl(pckCa) } }, 'CRL_INVALID', 'another issuer'],
  ["a sister CA's CRL", crlFrom(issue('PCK Processor CA', { issuer: root, caDepth: 0 })), 'CRL_INVALID', 'not from'],
  [
    'a CRL from a CA of the same name',
    crlFrom(issue('PCK Platform CA', { issuer: root, caDepth: 0 })),
    'CRL_INVALID',
    'not from',
  ],
  ['a CRL from the TCB signer', crlFrom(tcbSigner), 'CRL_INVALID', 'may not sign CRLs'],
  ['a CRL of garbage', { collateral: { pck_crl: 'deadbeef' } }, 'CRL_INVALID', 'malformed'],
  ['an empty CRL', { collateral: { root_ca_crl: '' } }, 'CRL_INVALID', 'malformed'],
  [
    'a newer CRL that lists the machine',
    { collateral: { pck_crl: crl(pckCa, foreign.pck, pck) } },
    'CERTIFICATE_REVOKED',
    'PCK Certificate',
  ],
  ['a quote under a foreign root', { chain: foreign }, 'ROOT_UNTRUSTED', 'SHA-256'],
  ['a foreign chain that ends in our root', { chain: { ...foreign, root } }, 'CERTIFICATE_INVALID', 'not signed by'],
  ['a PCK certificate from a foreign CA', { chain: { pck: foreign.pck } }, 'CERTIFICATE_INVALID', 'not signed by'],
  [
    'a PCK certificate issued by a leaf',
    { chain: { pckCa: notACa, pck: pckFrom(notACa) } },
    'CERTIFICATE_INVALID',
    'may not issue',
  ],
  [
    'a PCK certificate without the SGX extension',
    { chain: { pck: issue('PCK Certificate', { issuer: pckCa }) } },
    'CERTIFICATE_INVALID',
    'SGX extension',
  ],
  [
    'an unknown critical extension',
    { chain: { pck: pckFrom(pckCa, {}, extension(oid('1.2.3'), sequence(), true)) } },
    'CERTIFICATE_INVALID',
    'critical',
  ],
  [
    'TCB info under a foreign root',
    signedBy('tcb_info', [foreign.tcbSigner, foreign.root]),
    'ROOT_UNTRUSTED',
    'SHA-256',
  ],
  ['TCB info signed by the PCK CA', signedBy('tcb_info', [pckCa, root]), 'COLLATERAL_INVALID', 'only the TCB signing'],
  ['TCB info signed by a PCK key', signedBy('tcb_info', [pck, pckCa, root]), 'CERTIFICATE_INVALID', 'must have 2'],
  [
    'a QE identity signed by another leaf',
    signedBy('qe_identity', [notACa, root]),
    'COLLATERAL_INVALID',
    'only the TCB signing',
  ],
  [
    'the QE identity as the TCB info',
    signedBy('tcb_info', [tcbSigner, root], collateral.qe_identity),
    'COLLATERAL_INVALID',
    'id',
  ],
  ["SGX's TCB info", edited('tcb_info', '"TDX"', '"SGX"'), 'COLLATERAL_INVALID', 'id'],
  ["SGX's QE identity", edited('qe_identity', 'TD_QE', 'QE'), 'COLLATERAL_INVALID', 'id'],
  ['an unknown TCB status', edited('tcb_info', 'UpToDate', 'Fine'), 'COLLATERAL_INVALID', 'tcbStatus'],
  ['another FMSPC', { chain: { pck: pckFrom(pckCa, { fmspc: Buffer.alloc(6) }) } }, 'COLLATERAL_MISMATCH', 'FMSPC'],
  ['another PCE-ID', { chain: { pck: pckFrom(pckCa, { pceId: Buffer.of(1, 0) }) } }, 'COLLATERAL_MISMATCH', 'PCE-ID'],
  [
    'a QE report about another key',
    { qe: { reportData: Buffer.alloc(64) } },
    'QE_REPORT_INVALID',
    'another attestation key',
  ],
  ["someone else's quoting enclave", { qe: { mrSigner: Buffer.alloc(32) } }, 'QE_IDENTITY_MISMATCH', 'MRSIGNER'],
  ['another enclave product', { qe: { isvProdId: uintLE(2, 1) } }, 'QE_IDENTITY_MISMATCH', 'ISVPRODID'],
  [
    'a debug quoting enclave',
    { qe: { attributes: Buffer.concat([Buffer.of(0x13)], 16) } },
    'QE_IDENTITY_MISMATCH',
    'ATTRIBUTES',
  ],
  ['another MISCSELECT', { qe: { miscSelect: uintLE(4, 1) } }, 'QE_IDENTITY_MISMATCH', 'MISCSELECT'],
  [
    "someone else's TDX module",
    { report: { mrsignerseam: Buffer.alloc(48, 1) } },
    'TDX_MODULE_MISMATCH',
    'MRSIGNERSEAM',
  ],
  [
    'other module attributes',
    { report: { seamattributes: Buffer.alloc(8, 1) } },
    'TDX_MODULE_MISMATCH',
    'SEAMATTRIBUTES',
  ],
  ['an unlisted module version', teeSvns(6, 10, 6), 'TDX_MODULE_MISMATCH', 'TDX_0A'],
  [
    'a module below every level',
    teeSvns(1, 1, 6),
    'TCB_NO_LEVEL',
    'its SVN is 1; the lowest level Intel lists needs 2',
  ],
  ['a version 0 module below every level', teeSvns(1, 0, 6), 'TCB_NO_LEVEL', 'TDX component 0 is 1'],
  ['microcode below every level', teeSvns(6, 1, 1), 'TCB_NO_LEVEL', 'TDX component 2 is 1'],
  ['a PCE below every level', { chain: { pck: pckFrom(pckCa, { pceSvn: 12 }) } }, 'TCB_NO_LEVEL', 'PCESVN is 12'],
  ['a quoting enclave below every level', { qe: { isvSvn: uintLE(2, 1) } }, 'TCB_NO_LEVEL', 'quoting enclave'],
])('%s is refused, also by a verifier that knows the genuine machine', async (_, forgery, code, words) => {
  const verifier = createVerifier({ collateral, trustRoot })
  await verifier.verify(quoteWith({}))
  const options = { collateral: { ...collateral, ...forgery.collateral }, trustRoot }
  for (const verify of [verifyEvidence, verifier.verify]) {
    const error = await failure(verify(quoteWith(forgery), options))
    expect(error).toBeInstanceOf(VerificationError)
    expect(error).toMatchObject({ code, message: expect.stringContaining(words) })
  }
})

describe("Intel's finer rules", () => {
  async function statusOf(forgery: Forgery): Promise<string> {
    const options = {
      collateral: { ...collateral, ...forgery.collateral },
      allowTcb: ['OutOfDate', 'TDRelaunchAdvised'],
    }
    return (await verifyEvidence(quoteWith(forgery), { ...options, trustRoot })).tcbStatus
  }

  test('levels are tried from the highest, whatever their order in the document', async () => {
    const info = JSON.parse(collateral.tcb_info)
    info.tcbLevels.reverse()
    info.tdxModuleIdentities[0].tcbLevels.reverse()
    expect(await statusOf(signedBy('tcb_info', [tcbSigner, root], JSON.stringify(info)))).toBe('UpToDate')
  })

  test('attribute bits outside the mask, and unknown TD attributes, do not matter', async () => {
    const qe = { attributes: Buffer.from('1500000000000000e700000000000000', 'hex') }
    expect(await statusOf({ qe, report: { tdattributes: Buffer.from('00000150000000c0', 'hex') } })).toBe('UpToDate')
  })

  test.each([
    [[6, 1, 6], 'TDRelaunchAdvised'],
    [[6, 0, 6], 'TDRelaunchAdvised'],
    [[5, 1, 6], 'OutOfDate'],
    [[5, 0, 6], 'OutOfDate'],
    [[6, 1, 5], 'OutOfDate'],
  ])('an old TD on a host that is now at %j is %s', async (current, status) => {
    const report = { ...teeSvns(4, 1, 4).report, teetcbsvn2: Buffer.from(components(...current)) }
    expect(await statusOf({ report })).toBe(status)
  })
})
