// An Azure machine in software: real formats and signatures, under a root made on the spot.
import { generateKeyPairSync, type KeyObject, sign } from 'node:crypto'
import { CONFIDENTIAL_VM_SUFFIX } from '../../../attestation/azure/ak-certificate.js'
import { type AzureDocumentParts, writeAzureDocument } from '../../../attestation/azure/evidence.js'
import { HCL_HEADER, reportDataOfClaims } from '../../../attestation/azure/hcl-report.js'
import { ALL_PCRS, tpm2b, writeSelection } from '../../../attestation/azure/tpm-structures.js'
import { createAuthority } from '../../../attestation/simulator/authority.js'
import { DAY, type TdxSimulatorOptions } from '../../../attestation/simulator/scenario.js'
import { simulateUnder } from '../../../attestation/simulator/tdx-simulator.js'
import { oid } from '../../../attestation/x509/der.js'
import { element, objectId, sequence } from '../../../attestation/x509/der-writer.js'
import {
  type CertificateRequest,
  extension,
  issueCertificate,
  issueCertificateFor,
} from '../../../attestation/x509/issue.js'
import { sized, uintLE } from '../../../base/binary.js'
import { sha256 } from '../../../base/bytes.js'

export const newKey = (modulusLength = 2048) => generateKeyPairSync('rsa', { modulusLength })

const period = () => ({ organization: 'Test', from: Date.now() - DAY, until: Date.now() + 365 * DAY })

/** The extension that says where a certificate's issuer can be fetched. */
export function issuerAt(...urls: string[]): Buffer {
  const places = urls.map((url) => sequence(objectId(oid('1.3.6.1.5.5.7.48.2')), element(0x86, Buffer.from(url))))
  return extension(oid('1.3.6.1.5.5.7.1.1'), sequence(...places))
}

/** Stands in for Intel and Microsoft at once. */
export function createCloud(options: TdxSimulatorOptions = {}, caExtensions: Buffer[] = []) {
  const authority = createAuthority(options)
  const td = simulateUnder(authority, options)
  const ca = issueCertificate({
    ...period(),
    commonName: 'vTPM CA',
    issuer: authority.root,
    caDepth: 0,
    extensions: caExtensions,
  })
  return {
    td,
    root: authority.root,
    ca,
    trust: { trustRoot: td.trustRoot, collateral: td.endorsements().collateral },
    certify: (key: KeyObject, request: Partial<CertificateRequest> = {}) =>
      issueCertificateFor(key.export({ type: 'spki', format: 'der' }), {
        ...period(),
        commonName: `0123456789ab${CONFIDENTIAL_VM_SUFFIX}`,
        issuer: ca,
        ...request,
      }),
  }
}
export type Cloud = ReturnType<typeof createCloud>

export function claimsOf(key: KeyObject, userData: Buffer): Buffer {
  const keys = [{ kid: 'HCLAkPub', key_ops: ['sign'], ...key.export({ format: 'jwk' }) }]
  return Buffer.from(JSON.stringify({ keys, 'user-data': userData.toString('hex').toUpperCase() }))
}

export function hclReportOf(claims: Buffer, reportType = 4): Buffer {
  const header = HCL_HEADER.write({
    signature: Buffer.from('HCLA'),
    tdReport: Buffer.concat([Buffer.alloc(128), reportDataOfClaims(claims)], 1024),
    reportType: uintLE(4, reportType),
    hashType: uintLE(4, 1),
  })
  return Buffer.concat([header, sized(4, claims)], 2600)
}

export const PCRS = ALL_PCRS.map((pcr) => sha256(`pcr ${pcr}`))

export function attestOf(nonce: Buffer, selection: Buffer, values: readonly Buffer[]): Buffer {
  const header = Buffer.from('ff5443478018', 'hex')
  return Buffer.concat([
    header,
    tpm2b(sha256('name')),
    tpm2b(nonce),
    Buffer.alloc(25),
    selection,
    tpm2b(sha256(...values)),
  ])
}

export const KEY = newKey()
export const USER_DATA = Buffer.from(Array.from({ length: 64 }, (_, index) => 0xc0 + index))

export type Scenario = {
  key?: ReturnType<typeof newKey>
  userData?: Buffer
  nonce?: Buffer
  selection?: readonly number[]
  /** All 24. */
  pcrs?: readonly Buffer[]
  certificates?: Buffer[]
}

export function tpmQuoteOf({ key = KEY, userData = USER_DATA, selection = ALL_PCRS, pcrs = PCRS, nonce }: Scenario) {
  const values = selection.map((pcr) => pcrs[pcr] as Buffer)
  const message = attestOf(nonce ?? userData.subarray(0, 32), writeSelection(selection), values)
  return { message, signature: sign('sha256', message, key.privateKey), pcrs: values }
}

export async function partsOf(cloud: Cloud, scenario: Scenario = {}) {
  const { key = KEY, userData = USER_DATA } = scenario
  const claims = claimsOf(key.publicKey, userData)
  return {
    claims,
    quote: await cloud.td.quote(reportDataOfClaims(claims)),
    hclReport: hclReportOf(claims),
    tpmQuote: tpmQuoteOf(scenario),
    certificates: scenario.certificates ?? [cloud.certify(key.publicKey), cloud.ca.der],
  } satisfies AzureDocumentParts & { claims: Buffer }
}

export async function documentOf(cloud: Cloud, scenario: Scenario = {}): Promise<Buffer> {
  return writeAzureDocument(await partsOf(cloud, scenario))
}

/** The generation 1 document for `extra`, as parsed JSON. */
export async function firstGenerationOf(cloud: Cloud, extra: Buffer, selection = ALL_PCRS) {
  const base64 = (bytes: Uint8Array) => Buffer.from(bytes).toString('base64')
  const { quote, claims } = await partsOf(cloud, { userData: Buffer.alloc(64) })
  const info = Buffer.from(JSON.stringify({ AttestationReport: base64(quote), RuntimeData: base64(claims) }))
  const { message, signature, pcrs } = tpmQuoteOf({ nonce: sha256(info, extra), selection })
  const bank = {
    quote: base64(message),
    raw_sig: base64(Buffer.concat([Buffer.from('0014000b', 'hex'), tpm2b(signature)])),
    pcrs: { hash: 11, pcrs: Object.fromEntries(pcrs.map((value, index) => [selection[index], base64(value)])) },
  }
  const sha1Bank = { ...bank, pcrs: { hash: 4, pcrs: { 0: base64(Buffer.alloc(20)) } } }
  return {
    bank,
    document: {
      Attestation: { ak_pub: 'AA==', quotes: [sha1Bank, bank], TeeAttestation: null },
      InstanceInfo: base64(info),
      UserData: base64(sha256('key')),
    },
  }
}
