import { sign } from 'node:crypto'
import { keccak_256 } from '@noble/hashes/sha3.js'
import { describe, expect, test } from 'vitest'
import { CONFIDENTIAL_VM_SUFFIX, checkAkCertificate } from '../../../attestation/azure/ak-certificate.js'
import { readAzureDocument, writeAzureDocument } from '../../../attestation/azure/evidence.js'
import { AZURE_GLOBAL_CA, AZURE_ROOT } from '../../../attestation/azure/root.js'
import { ALL_PCRS, writeSelection } from '../../../attestation/azure/tpm-structures.js'
import { azureWorkloadId, isAzureBoundTo, readAzureRegisters } from '../../../attestation/azure/verify-evidence.js'
import { reportDataFor } from '../../../attestation/binding.js'
import type { RefusalError } from '../../../attestation/errors.js'
import type { VerifyOptions } from '../../../attestation/options.js'
import { DAY } from '../../../attestation/simulator/scenario.js'
import type { AzureFacts } from '../../../attestation/verified.js'
import { createVerifier, verifyEvidence } from '../../../attestation/verifier.js'
import { issueCertificate } from '../../../attestation/x509/issue.js'
import { sha256, toHex } from '../../../base/bytes.js'
import {
  attestOf,
  claimsOf,
  createCloud,
  documentOf,
  firstGenerationOf,
  hclReportOf,
  KEY,
  newKey,
  PCRS,
  partsOf,
  type Scenario,
  tpmQuoteOf,
  USER_DATA,
} from './azure-machine.js'
import { failure, flipped, json } from './fixtures.js'

const cloud = createCloud()
const parts = await partsOf(cloud)
const genuine = writeAzureDocument(parts)
const invented = newKey()
const mrtd = readAzureRegisters(readAzureDocument(JSON.parse(genuine.toString()))).mrtd

const verify = async (document: Buffer, options: VerifyOptions = {}) =>
  (await verifyEvidence(document, { ...cloud.trust, offline: true, ...options })) as AzureFacts
const refusal = (document: Buffer, options?: VerifyOptions) => failure<RefusalError>(verify(document, options))
const refusalOf = async (scenario: Scenario, options?: VerifyOptions) =>
  refusal(await documentOf(cloud, scenario), options)
const altered = (change: Partial<typeof parts>) => refusal(writeAzureDocument({ ...parts, ...change }))
const pcrsIn = ({ registers }: AzureFacts) =>
  Object.fromEntries(Object.entries(registers).filter(([name]) => name.startsWith('pcr')))
const named = (pcrs: readonly number[]) =>
  Object.fromEntries(pcrs.map((pcr) => [`pcr${pcr}`, toHex(PCRS[pcr] as Buffer)]))

test("a document shows the guest's PCRs and user data beside the paravisor's registers", async () => {
  const result = await verify(genuine)
  expect(result).toMatchObject({
    platform: 'azure-tdx',
    simulated: true,
    tcbStatus: 'UpToDate',
    reportData: toHex(USER_DATA),
    registers: { mrtd },
    azure: { akCertified: true, tpmNonce: toHex(USER_DATA.subarray(0, 32)) },
  })
  expect(pcrsIn(result)).toEqual(named(ALL_PCRS))
})

test("it is refused without the stand-in's root", async () => {
  expect((await refusal(genuine, { trustRoot: undefined })).code).toBe('ROOT_UNTRUSTED')
})

describe('an invented attestation key, which a genuine TD names in its claims', () => {
  test('is refused with no certificate, unless the paravisor is pinned', async () => {
    const document = await documentOf(cloud, { key: invented, certificates: [] })
    expect((await refusal(document)).code).toBe('ATTESTATION_KEY_UNCERTIFIED')
    expect((await verify(document, { firmware: [mrtd] })).azure.akCertified).toBe(false)
  })

  test('is refused with a chain of its own making, even when the paravisor is pinned', async () => {
    const own = createCloud()
    for (const above of [[], [own.ca.der], [own.ca.der, own.root.der]]) {
      const certificates = [own.certify(invented.publicKey), ...above]
      expect((await refusalOf({ key: invented, certificates }, { firmware: [mrtd] })).code).toBe('ROOT_UNTRUSTED')
    }
  })

  test("is refused with a self-made certificate under Microsoft's names", async () => {
    for (const { subject } of [AZURE_ROOT, AZURE_GLOBAL_CA]) {
      const chain = [cloud.certify(invented.publicKey, { issuer: { ...cloud.ca, name: subject } })]
      const check = () =>
        checkAkCertificate(chain, invented.publicKey, Date.now(), { trustRoot: undefined, certificates: new Map() })
      expect((await failure(check)).code).toBe('ROOT_UNTRUSTED')
    }
  })

  test("is refused with another key's certificate, and no PCR is shown", async () => {
    const { code, established } = await refusalOf({ key: invented, certificates: parts.certificates })
    expect(code).toBe('AK_MISMATCH')
    expect(established).toMatchObject({ platform: 'azure-tdx', registers: { mrtd } })
    expect(JSON.stringify(established)).not.toMatch(/pcr\d|workloadId|reportData/)
  })

  test('is refused by a verifier that remembers the genuine chain', async () => {
    const verifier = createVerifier({ ...cloud.trust, offline: true })
    await verifier.verify(genuine)
    const forged = await documentOf(cloud, { key: invented, certificates: parts.certificates })
    expect((await failure(verifier.verify(forged))).code).toBe('AK_MISMATCH')
  })

  test('is refused when a certificate that is no CA vouches for it', async () => {
    const issuer = issueCertificate({
      commonName: 'Leaf',
      organization: 'Test',
      from: 0,
      until: Date.now() + DAY,
      issuer: cloud.root,
    })
    const certificates = [cloud.certify(invented.publicKey, { issuer }), issuer.der]
    expect((await refusalOf({ key: invented, certificates })).code).toBe('CERTIFICATE_INVALID')
  })
})

describe("the key's certificate", () => {
  const certified = (request: Parameters<typeof cloud.certify>[1]) => ({
    certificates: [cloud.certify(KEY.publicKey, request), cloud.ca.der],
  })

  test.each([
    ['CERTIFICATE_EXPIRED', { until: Date.now() - 60_000 }],
    ['NOT_YET_VALID', { from: Date.now() + DAY }],
    ['CERTIFICATE_INVALID', { commonName: 'host.TrustedVM.Azure.windows.net' }],
    ['CERTIFICATE_INVALID', { commonName: `host${CONFIDENTIAL_VM_SUFFIX}.example` }],
    ['CERTIFICATE_INVALID', { caDepth: 0 }],
  ])('gives %s for %j', async (code, request) => {
    expect((await refusalOf(certified(request))).code).toBe(code)
  })

  test('sets the expiry of the result when it ends first', async () => {
    const until = Math.floor(Date.now() / 1000) * 1000 + DAY / 2
    expect((await verify(await documentOf(cloud, certified({ until })))).tcb.expires).toBe(
      new Date(until).toISOString(),
    )
  })

  test('may be followed by the padding of its NV index', async () => {
    const certificates = [Buffer.concat([cloud.certify(KEY.publicKey)], 4096), cloud.ca.der]
    expect((await verify(await documentOf(cloud, { certificates }))).azure.akCertified).toBe(true)
  })
})

describe('alterations', () => {
  test('claims that the TD quote does not vouch for', async () => {
    const hclReport = hclReportOf(claimsOf(KEY.publicKey, flipped(USER_DATA, 63)))
    expect((await altered({ hclReport })).code).toBe('CLAIMS_MISMATCH')
  })

  test('report data with more than the hash of the claims', async () => {
    const quote = await cloud.td.quote(Buffer.concat([sha256(parts.claims), Buffer.of(1)], 64))
    expect((await altered({ quote })).code).toBe('CLAIMS_MISMATCH')
  })

  test('the TD quote', async () => {
    expect((await altered({ quote: flipped(parts.quote, 200) })).code).toBe('QUOTE_SIGNATURE')
  })

  test('every PCR', async () => {
    for (const pcr of ALL_PCRS) {
      const pcrs = PCRS.with(pcr, sha256('other'))
      expect((await altered({ tpmQuote: { ...parts.tpmQuote, pcrs } })).code).toBe('PCR_MISMATCH')
    }
  })

  test('a byte moved from one PCR to the next, which leaves the digest as it was', async () => {
    const joined = Buffer.concat(PCRS.slice(0, 2))
    const pcrs = [joined.subarray(0, 31), joined.subarray(31), ...PCRS.slice(2)]
    expect((await altered({ tpmQuote: { ...parts.tpmQuote, pcrs } })).message).toContain('has 31 bytes')
  })

  test("the TPM quote, its signature, or another key's", async () => {
    const { message, signature } = parts.tpmQuote
    for (const change of [
      { message: flipped(message, 50) },
      { signature: flipped(signature, 9) },
      { signature: Buffer.alloc(0) },
      tpmQuoteOf({ key: invented }),
    ]) {
      expect((await altered({ tpmQuote: { ...parts.tpmQuote, ...change } })).code).toBe('TPM_SIGNATURE')
    }
  })

  const attest = (selection: Buffer) => attestOf(USER_DATA.subarray(0, 32), selection, PCRS)
  const all = writeSelection(ALL_PCRS)
  test.each([
    ['bytes that the TPM did not make', flipped(attest(all), 0), 'not 0xff544347'],
    ['another kind of attestation', flipped(attest(all), 5), 'a quote is 0x8018'],
    ['another bank', attest(Buffer.from('00000001000403ffffff', 'hex')), 'SHA-256 is 0xb'],
    ['PCRs reordered through two lists', attest(Buffer.from('00000002000b030000ff000b03ffff00', 'hex')), '2 lists'],
    ['a PCR above 23', attest(Buffer.from('00000001000b04feffff01', 'hex')), 'above 23'],
    ['trailing bytes', Buffer.concat([attest(all), Buffer.of(0)]), 'stray bytes'],
  ])("the key's signature over %s", async (_, message, finding) => {
    const error = await altered({
      tpmQuote: { message, signature: sign('sha256', message, KEY.privateKey), pcrs: PCRS },
    })
    expect(error).toMatchObject({ code: 'EVIDENCE_MALFORMED', message: expect.stringContaining(finding) })
  })

  test('an SEV-SNP report is named as that', async () => {
    expect(await altered({ hclReport: hclReportOf(parts.claims, 2) })).toMatchObject({
      code: 'EVIDENCE_UNSUPPORTED',
      message: expect.stringContaining('SEV-SNP'),
    })
  })
})

describe('the signed selection', () => {
  const selection = [4, 7, 9, 11, 12, 13, 15]

  test('decides which PCRs are shown, and under which numbers', async () => {
    expect(pcrsIn(await verify(await documentOf(cloud, { selection })))).toEqual(named(selection))
  })

  test('refuses values beyond it', async () => {
    expect((await altered({ tpmQuote: { ...tpmQuoteOf({ selection }), pcrs: PCRS } })).code).toBe('PCR_SELECTION')
  })

  test('refuses a numbered value beyond it, whether added or put in place of another', async () => {
    const { document, bank } = await firstGenerationOf(cloud, sha256('extra'), selection)
    bank.pcrs.pcrs[8] = bank.pcrs.pcrs[7]
    expect((await refusal(json(document), { firmware: [mrtd] })).code).toBe('PCR_SELECTION')
    delete bank.pcrs.pcrs[7]
    expect((await refusal(json(document), { firmware: [mrtd] })).code).toBe('PCR_SELECTION')
  })

  test.each([4, 9, 11, 12, 13, 15])('must hold PCR %i', async (left) => {
    const error = await refusalOf({ selection: ALL_PCRS.filter((pcr) => pcr !== left) })
    expect(error).toMatchObject({ code: 'PCR_SELECTION', message: expect.stringContaining(`leaves out PCR ${left};`) })
  })

  test('leaves a policy nothing to match outside it', async () => {
    const policy = json([
      {
        measurement_id: 'a',
        attestation_type: 'azure-tdx',
        measurements: { 8: { expected: PCRS[8]?.toString('hex') } },
      },
    ])
    expect(await verify(genuine, { policy })).toMatchObject({ measurementId: 'a' })
    expect((await refusalOf({ selection }, { policy })).code).toBe('POLICY_MISMATCH')
  })
})

describe('freshness', () => {
  const [fresh, stale] = ['0x01', '0x02'].map((nonce) => reportDataFor({ kind: 'challenge', nonce })) as [
    Buffer,
    Buffer,
  ]

  test('needs the nonce in the claims and in the TPM quote', async () => {
    expect(await verify(await documentOf(cloud, { userData: fresh }), { nonce: '0x01' })).toMatchObject({ fresh: true })
    for (const scenario of [
      { userData: stale },
      { userData: fresh, nonce: stale.subarray(0, 32) },
      { userData: flipped(fresh, 63) },
    ]) {
      expect((await refusalOf(scenario, { nonce: '0x01' })).code).toBe('BINDING_MISMATCH')
    }
  })

  test('is refused where the TPM nonce would not cover it', async () => {
    const exporter = sha256('exporter')
    const keyed = { kind: 'tls', publicKey: '0x04', exporter }
    const document = await documentOf(cloud, { userData: reportDataFor(keyed) })
    expect((await verify(document, { binding: keyed })).ok).toBe(true)
    for (const binding of [
      { ...keyed, publicKey: null },
      { kind: 'flashtestation', address: Buffer.alloc(20, 1), extendedData: '0x' },
    ]) {
      expect((await refusalOf({ userData: reportDataFor(binding) }, { binding })).code).toBe('BINDING_MISMATCH')
    }
  })

  test('in generation 1 rests on the TPM nonce, which covers the instance information', async () => {
    const extra = sha256('extra')
    const { document } = await firstGenerationOf(cloud, extra)
    const facts = await verify(json(document), { firmware: [mrtd] })
    const boundTo = (reportData: Buffer, from = document) => isAzureBoundTo(readAzureDocument(from), facts, reportData)
    const reportData = Buffer.concat([extra], 64)
    const respelt = Buffer.concat([Buffer.from(document.InstanceInfo, 'base64'), Buffer.from(' ')]).toString('base64')
    expect(pcrsIn(facts)).toEqual(named(ALL_PCRS))
    expect(boundTo(reportData)).toBe(true)
    expect(boundTo(flipped(reportData, 0))).toBe(false)
    expect(boundTo(flipped(reportData, 63))).toBe(false)
    expect(boundTo(Buffer.alloc(64))).toBe(false)
    expect(boundTo(reportData, { ...document, InstanceInfo: respelt })).toBe(false)
  })
})

describe('the workload ID', async () => {
  const { registers, workloadId } = await verify(genuine)

  test('is the documented hash', () => {
    const pcrs = [4, 9, 11, 12, 13, 15].map((pcr) => PCRS[pcr] as Buffer)
    expect(workloadId).toBe(
      toHex(keccak_256(Buffer.concat([Buffer.from('redoubt/workload/azure-tdx/1\0'), ...pcrs, Buffer.of(0)]))),
    )
  })

  test("follows the image and the module log, and none of the paravisor's registers but its debug bit", () => {
    const changes = (name: string, value: string) =>
      azureWorkloadId({ ...registers, [name]: flipped(Buffer.from(value.slice(2), 'hex'), 0) }) !== workloadId
    const covered = Object.entries(registers).filter(([name, value]) => changes(name, value))
    expect(covered.map(([name]) => name)).toEqual(['tdattributes', 'pcr4', 'pcr9', 'pcr11', 'pcr12', 'pcr13', 'pcr15'])
    expect(azureWorkloadId({ ...registers, tdattributes: '0xfeffffffffffffff' })).toBe(workloadId)
  })

  test('tells apart two images on one paravisor', async () => {
    expect((await refusalOf({ pcrs: PCRS.with(4, sha256('other image')) }, { workloadId })).code).toBe(
      'WORKLOAD_MISMATCH',
    )
  })

  test('names a register that is missing', async () => {
    expect((await failure(() => azureWorkloadId({ ...registers, pcr11: undefined }))).message).toContain(
      'pcr11 is missing',
    )
  })
})

test('a debug paravisor is refused', async () => {
  const debug = createCloud({ debug: true })
  expect((await refusal(await documentOf(debug), debug.trust)).code).toBe('DEBUG_NOT_ALLOWED')
})
