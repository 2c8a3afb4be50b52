import { X509Certificate } from 'node:crypto'
import { describe, expect, test } from 'vitest'
import { readAzureDocument, writeAzureDocument } from '../../attestation/azure/evidence.js'
import { HCL_HEADER, parseClaims, parseHclReport, reportDataOfClaims } from '../../attestation/azure/hcl-report.js'
import { AZURE_ROOT, AZURE_ROOT_FINGERPRINT } from '../../attestation/azure/root.js'
import { isAzureBoundTo } from '../../attestation/azure/verify-evidence.js'
import { issuerUrls } from '../../attestation/platform/azure-services.js'
import { parseQuote } from '../../attestation/tdx/quote.js'
import type { AzureFacts } from '../../attestation/verified.js'
import { verifyEvidence } from '../../attestation/verifier.js'
import { parseCertificate } from '../../attestation/x509/certificate.js'
import { Cursor } from '../../base/binary.js'
import { sha256, toHex } from '../../base/bytes.js'
import { failure, flipped } from '../unit/attestation/fixtures.js'
import { readVector, readVectorJson } from './vectors.js'

type Case = {
  id: string
  at: number | null
  files: Record<string, string>
  expected: Record<string, unknown> & { pcrs?: string[]; tdx?: Record<string, unknown> & { mrtd: string } }
}

const index = readVectorJson<{ cases: Case[]; collateral: Record<string, { tcbEvaluationDataNumber: number }> }>(
  'azure/index.json',
)
const fileOf = ({ files }: Case, name: string) => readVector('azure', files[name] ?? name)
const bare = (hex: string | undefined) => hex?.slice(2)

function partsOf(vector: Case) {
  const pcrs = (vector.expected.pcrs ?? []).map((value) => Buffer.from(value, 'hex'))
  return {
    quote: fileOf(vector, 'tdQuote'),
    hclReport: fileOf(vector, 'hclReport'),
    tpmQuote: { message: fileOf(vector, 'tpmAttest'), signature: fileOf(vector, 'tpmSignature'), pcrs },
    certificates: [] as readonly Buffer[],
  }
}

function optionsOf(vector: Case) {
  return { collateral: fileOf(vector, 'collateral'), at: new Date(Number(vector.at) * 1000), offline: true }
}

function observeReport(bytes: Buffer) {
  const { claims, reportData } = parseHclReport(bytes)
  const { key, userData } = parseClaims(claims)
  return {
    reportType: HCL_HEADER.read(new Cursor(bytes), 'the header').reportType.readUInt32LE(),
    runtimeClaimsLength: claims.length,
    runtimeClaimsSha256: sha256(claims).toString('hex'),
    tdReportBindsClaims: reportData.equals(reportDataOfClaims(claims)),
    userData: userData.toString('hex'),
    akModulusSha256: sha256(Buffer.from(key.export({ format: 'jwk' }).n ?? '', 'base64url')).toString('hex'),
  }
}

async function observeChain(vector: Case) {
  const document = vector.files.document ? fileOf(vector, 'document') : writeAzureDocument(partsOf(vector))
  const firmware = vector.files.document ? undefined : [vector.expected.tdx?.mrtd ?? '']
  const result = await verifyEvidence(document, { ...optionsOf(vector), allowTcb: ['OutOfDate'], firmware })
  const { registers, tcb, azure, quote, ...facts } = result as AzureFacts
  expect(facts).toMatchObject({ platform: 'azure-tdx', simulated: false, reportData: `0x${vector.expected.userData}` })
  expect(tcb.evaluationNumber).toBe(index.collateral[vector.files.collateral ?? '']?.tcbEvaluationDataNumber)
  const json = JSON.parse(document.toString())
  const evidence = readAzureDocument(json)
  const certificate = azure.akCertified && new X509Certificate(json.tpm_attestation.ak_certificate_pem)
  const sent = Buffer.from(json.tpm_attestation.ak_certificate_pem.replace(/-----.*-----/g, ''), 'base64')
  const fields =
    'teeTcbSvn mrSeam tdAttributes xfam mrtd mrConfigId mrOwner mrOwnerConfig rtmr0 rtmr1 rtmr2 rtmr3'.split(' ')
  return {
    // Verification throws unless each of these holds.
    quoteBindsClaims: result.ok,
    tpmSignatureValid: result.ok,
    pcrDigestMatches: result.ok,
    tpmNonce: bare(azure.tpmNonce),
    pcrs: Array.from({ length: 24 }, (_, pcr) => bare(registers[`pcr${pcr}`])),
    ...(certificate && {
      akCertificateMatchesAk: certificate.publicKey.equals(parseClaims(evidence.claims).key),
      akCertificateTrailingBytes: sent.length - (evidence.certificates[0]?.length ?? 0),
      akCertificateIssuer: certificate.issuer,
      akChainValid: azure.akCertified,
    }),
    tdx: {
      signaturesAndCollateralValid: result.ok,
      tcbStatus: facts.tcbStatus,
      advisoryIds: facts.advisoryIds,
      platformStatus: tcb.platform.status,
      moduleStatus: tcb.module?.status,
      qeStatus: tcb.qe.status,
      debug: facts.debug,
      septVeDisable: facts.septVeDisable,
      serviceTdBound: facts.serviceTdBound,
      version: quote.version,
      bodyType: quote.bodyType,
      ...Object.fromEntries(fields.map((name) => [name, bare(registers[name.toLowerCase() as 'mrtd'])])),
      reportData: parseQuote(evidence.quote).report.reportData.toString('hex'),
      fmspc: bare(facts.fmspc),
      quoteLength: quote.length,
      trailingBytes: evidence.quote.length - quote.length,
    },
  }
}

test.each(index.cases)('$id gives every expected value', async (vector) => {
  const observed = {
    ...observeReport(fileOf(vector, 'hclReport')),
    ...(vector.files.tdQuote && (await observeChain(vector))),
  }
  expect(observed).toEqual(vector.expected)
})

test("the pinned name, key and dates are those of Microsoft's root", () => {
  const root = new X509Certificate(readVector('roots/azure-vtpm-root-2023.pem'))
  const { subject, notBefore, notAfter } = parseCertificate(root.raw)
  expect(toHex(sha256(root.raw))).toBe(AZURE_ROOT_FINGERPRINT)
  expect(AZURE_ROOT).toMatchObject({ subject, from: notBefore, until: notAfter })
  expect(AZURE_ROOT.key.equals(root.publicKey)).toBe(true)
})

describe('on real evidence', () => {
  const [certified, uncertified] = ['flashbots-2026-06', 'trustee-2023'].map((id) =>
    index.cases.find((vector) => vector.id === id),
  ) as [Case, Case]
  const json = JSON.parse(fileOf(certified, 'document').toString())
  const evidence = readAzureDocument(json)
  const parts = { ...partsOf(certified), certificates: evidence.certificates }
  const codeFor = async (change: Partial<typeof parts>) =>
    (await failure(verifyEvidence(writeAzureDocument({ ...parts, ...change }), optionsOf(certified)))).code

  test("our document is Flashbots', field for field", () => {
    expect(JSON.parse(writeAzureDocument(parts).toString())).toEqual(json)
  })

  test('it is bound to its input and to no other', async () => {
    const facts = (await verifyEvidence(fileOf(certified, 'document'), optionsOf(certified))) as AzureFacts
    const inputs = [Buffer.alloc(64), flipped(Buffer.alloc(64), 0), flipped(Buffer.alloc(64), 63)]
    expect(inputs.map((input) => isAzureBoundTo(evidence, facts, input))).toEqual([true, false, false])
  })

  test('each link of the chain is needed', async () => {
    const { tpmQuote, certificates } = parts
    const [leaf] = certificates as [Buffer]
    expect(await codeFor({ hclReport: fileOf(uncertified, 'hclReport') })).toBe('CLAIMS_MISMATCH')
    expect(await codeFor({ certificates: [] })).toBe('ATTESTATION_KEY_UNCERTIFIED')
    expect(await codeFor({ certificates: certificates.slice(0, 2) })).toBe('ROOT_UNTRUSTED')
    expect(await codeFor({ certificates: certificates.with(0, flipped(leaf, leaf.length - 1)) })).toBe(
      'CERTIFICATE_INVALID',
    )
    expect(await codeFor({ tpmQuote: partsOf(uncertified).tpmQuote })).toBe('TPM_SIGNATURE')
    expect(await codeFor({ tpmQuote: { ...tpmQuote, pcrs: tpmQuote.pcrs.with(11, sha256('other')) } })).toBe(
      'PCR_MISMATCH',
    )
  })

  test("the device would find Microsoft's addresses for the intermediates", () => {
    const urls = issuerUrls(parseCertificate(evidence.certificates[0] as Buffer))
    expect(urls).toHaveLength(4)
    expect(urls[0]).toMatch(/^http:\/\/primary-cdn\.pki\.core\.windows\.net\/.*\/cert\.cer$/)
  })
})
