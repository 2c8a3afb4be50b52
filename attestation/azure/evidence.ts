// The two JSON documents in which Flashbots' proxies carry Azure evidence.
import * as z from 'zod'
import { Cursor } from '../../base/binary.js'
import { Malformed, parseJson, parseShape } from '../../base/malformed.js'
import { parseAs } from '../errors.js'
import { decodePemBlock, splitPem, toPem } from '../x509/pem.js'
import { parseHclReport } from './hcl-report.js'
import { ALGORITHM, PCR_BYTES, PCR_COUNT, readSignature } from './tpm-structures.js'

export const MAX_INTERMEDIATES = 8
const MAX_FIELD_BYTES = 64 * 1024
const MAX_TPM_LOG_BYTES = 4 * 1024 * 1024

export type TpmQuote = {
  /** TPMS_ATTEST */
  readonly message: Buffer
  /** RSASSA-PKCS1-v1_5 with SHA-256 */
  readonly signature: Buffer
  /** Generation 2 lists the values in the order of the signed selection. Generation 1 numbers them. */
  readonly pcrs: Buffer[] | Map<number, Buffer>
}

/** An Azure document taken apart. None of it is trusted. */
export type AzureEvidence = {
  /** The TD quote. */
  readonly quote: Uint8Array
  /** The paravisor's claims, as the bytes that the TD quote vouches for. */
  readonly claims: Buffer
  readonly tpmQuote: TpmQuote
  /** DER: the attestation key's certificate, then its intermediates. Empty if the document has none. */
  readonly certificates: readonly Buffer[]
  readonly tpmLog?: Uint8Array
} & ({ readonly generation: 2 } | { readonly generation: 1; readonly instanceInfo: Buffer })

/** Either alphabet, padded or not. */
const base64 = (limit = MAX_FIELD_BYTES) =>
  z
    .string()
    .max(Math.ceil(limit / 3) * 4, `expected no more than the limit of ${limit} bytes`)
    .refine((text) => !/[^\w+/-]/.test(text.replace(/==?$/, '')), 'expected base64')
    .transform((text) => Buffer.from(text, 'base64'))

/** Counts a list before looking into it, so that a long one costs nothing. */
const listOf = <T>(item: z.ZodType<T>, limit: number) =>
  z
    .custom<unknown[]>((value) => Array.isArray(value) && value.length <= limit, `expected a list of at most ${limit}`)
    .pipe(z.array(item))

const isByte = (value: unknown): boolean => typeof value === 'number' && (value & 0xff) === value
const byteList = (limit = MAX_FIELD_BYTES) =>
  z
    .custom<number[]>(
      (value) => Array.isArray(value) && value.length <= limit && value.every(isByte),
      `expected a list of at most ${limit} bytes`,
    )
    .transform((list) => Buffer.from(list))

const generation2 = z.object({
  tdx_quote_base64: base64(),
  hcl_report_base64: base64(),
  tpm_attestation: z.object({
    ak_certificate_pem: z.string().nullish(),
    ak_intermediate_certificates_pem: listOf(z.string(), MAX_INTERMEDIATES).nullish(),
    quote: z.object({ signature: byteList(), message: byteList(), pcrs: listOf(byteList(), PCR_COUNT) }),
    event_log: byteList(MAX_TPM_LOG_BYTES).nullish(),
  }),
})

// `Attestation` is go-tpm-tools' protocol buffer of that name, as Go's plain JSON encoder writes it.
const pcrNumber = z.string().regex(/^(1?\d|2[0-3])$/, 'expected a PCR number from 0 to 23')
const bankQuote = z.object({
  quote: base64(),
  raw_sig: base64(),
  pcrs: z.object({ hash: z.number(), pcrs: z.record(pcrNumber, base64()) }),
})
const generation1 = z.object({
  Attestation: z.object({
    quotes: listOf(bankQuote, 8),
    event_log: base64(MAX_TPM_LOG_BYTES).nullish(),
    ak_cert: base64().nullish(),
    intermediate_certs: listOf(base64(), MAX_INTERMEDIATES).nullish(),
  }),
  InstanceInfo: base64(),
})
const instanceInfo = z.object({ AttestationReport: base64(), RuntimeData: base64() })

const has = (json: unknown, key: string): boolean => typeof json === 'object' && json !== null && key in json
const isGeneration2 = (json: unknown): boolean => has(json, 'hcl_report_base64') || has(json, 'tpm_attestation')

/** Whether parsed JSON means to be an Azure document. It may still be malformed. */
export function isAzureDocument(json: unknown): boolean {
  return isGeneration2(json) || has(json, 'InstanceInfo')
}

export function readAzureDocument(json: unknown): AzureEvidence {
  return parseAs('EVIDENCE_MALFORMED', 'The Azure document', () => {
    const evidence = isGeneration2(json) ? readGeneration2(json) : readGeneration1(json)
    // The digest covers the values joined, so values of other sizes could move bytes from one PCR to the next.
    for (const { length } of evidence.tpmQuote.pcrs.values()) {
      if (length !== PCR_BYTES) throw new Malformed(`a PCR value has ${length} bytes where it needs ${PCR_BYTES}`)
    }
    return evidence
  })
}

function readGeneration2(json: unknown): AzureEvidence {
  const { tdx_quote_base64: quote, hcl_report_base64: report, tpm_attestation: tpm } = parseShape(generation2, json)
  const pems = tpm.ak_certificate_pem ? [tpm.ak_certificate_pem, ...(tpm.ak_intermediate_certificates_pem ?? [])] : []
  return {
    generation: 2,
    quote,
    claims: parseHclReport(report).claims,
    tpmQuote: tpm.quote,
    certificates: pems.map(readOnePem).map(withoutPadding),
    ...(tpm.event_log?.length && { tpmLog: tpm.event_log }),
  }
}

function readGeneration1(json: unknown): AzureEvidence {
  const { Attestation: tpm, InstanceInfo } = parseShape(generation1, json)
  const { AttestationReport, RuntimeData } = parseShape(instanceInfo, parseJson(InstanceInfo.toString()))
  const quotes = tpm.quotes.filter(({ pcrs }) => pcrs.hash === ALGORITHM.sha256)
  const [quote] = quotes
  if (!quote || quotes.length > 1) {
    throw new Malformed(`it has ${quotes.length} quotes of the SHA-256 PCRs, where one is expected`)
  }
  return {
    generation: 1,
    instanceInfo: InstanceInfo,
    quote: AttestationReport,
    claims: RuntimeData,
    tpmQuote: {
      message: quote.quote,
      signature: readSignature(new Cursor(quote.raw_sig)),
      pcrs: new Map(Object.entries(quote.pcrs.pcrs).map(([pcr, value]) => [Number(pcr), value])),
    },
    certificates: tpm.ak_cert?.length ? [tpm.ak_cert, ...(tpm.intermediate_certs ?? [])].map(withoutPadding) : [],
    ...(tpm.event_log?.length && { tpmLog: tpm.event_log }),
  }
}

function readOnePem(pem: string): Buffer {
  const [block = '', ...others] = splitPem(pem)
  if (others.length > 0) throw new Malformed(`a field for one certificate holds ${others.length + 1}`)
  return decodePemBlock(block)
}

/** The vTPM keeps the certificate in a larger space, and older proxies send all of it. */
export function withoutPadding(der: Buffer): Buffer {
  const isLongSequence = der.length >= 4 && der.readUInt16BE() === 0x3082
  return isLongSequence ? der.subarray(0, 4 + der.readUInt16BE(2)) : der
}

export type AzureDocumentParts = {
  readonly quote: Uint8Array
  readonly hclReport: Uint8Array
  readonly tpmQuote: TpmQuote
  readonly certificates: readonly Buffer[]
}

/** The generation 2 document. It holds no TPM log, which would not fit in an attested TLS frame. */
export function writeAzureDocument({ quote, hclReport, tpmQuote, certificates }: AzureDocumentParts): Buffer {
  // Flashbots' decoder wants the URL-safe alphabet with padding, which is neither of Node's encodings.
  const encode = (bytes: Uint8Array): string =>
    Buffer.from(bytes).toString('base64').replaceAll('+', '-').replaceAll('/', '_')
  const [leaf = '', ...intermediates] = certificates.map((der) => toPem(der))
  const document: z.input<typeof generation2> & { tpm_attestation: { instance_info: null } } = {
    tdx_quote_base64: encode(quote),
    hcl_report_base64: encode(hclReport),
    tpm_attestation: {
      ak_certificate_pem: leaf,
      ak_intermediate_certificates_pem: intermediates,
      quote: {
        signature: [...tpmQuote.signature],
        message: [...tpmQuote.message],
        pcrs: [...tpmQuote.pcrs.values()].map((value) => [...value]),
      },
      event_log: [],
      instance_info: null,
    },
  }
  return Buffer.from(JSON.stringify(document))
}
