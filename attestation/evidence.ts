import * as z from 'zod'
import { fromHex, type Hex } from '../base/bytes.js'
import { CodedError } from '../base/coded-error.js'
import { fieldOf } from '../base/fields.js'
import { looseHexSchema } from '../base/hex-schema.js'
import { Malformed, parseJson, parseShape, printable } from '../base/malformed.js'
import { decodeText } from '../base/text.js'
import { type AzureEvidence, isAzureDocument, readAzureDocument } from './azure/evidence.js'
import { type Decoded, decodeDigits, decodeInput } from './encodings.js'
import { parseAs, VerificationError } from './errors.js'
import { isTcgLog } from './event-logs/tcg.js'
import { looksLikeNitro } from './nitro/document.js'
import type { TdxCollateral } from './tdx/collateral.js'

/** Room for the largest module log once escaped, with a boot log and collateral. */
export const MAX_DOCUMENT_BYTES = 48 * 1024 * 1024

/** All that a verifier needs besides the evidence itself. None of it is trusted. */
export type Attachments = {
  readonly format: 1
  readonly platform: string
  readonly eventLog: string
  readonly collateral?: TdxCollateral
  readonly bootLog?: Hex
  readonly commandLine?: string
}

/** The challenge endpoint's reply. */
export type EvidenceDocument = Attachments & { readonly evidence: Hex }

/** Raw bytes; hex, base64 or JSON as text or as a file's bytes; or a parsed JSON document. */
export type EvidenceInput = Uint8Array | string | object

type Attached = {
  readonly collateral?: unknown
  readonly moduleLog?: string | undefined
  /** dstack's. */
  readonly eventLog?: string | undefined
  readonly bootLog?: Uint8Array | undefined
  readonly commandLine?: string | undefined
}

export type Evidence = Attached &
  (
    | { readonly platform: 'tdx'; readonly quote: Uint8Array; readonly userData?: Buffer }
    | { readonly platform: 'azure-tdx'; readonly quote: Uint8Array; readonly azure: AzureEvidence }
    | { readonly platform: 'nitro'; readonly document: Uint8Array }
  )

const hex = z.string().toLowerCase().pipe(looseHexSchema()).transform(fromHex)
const envelope = z.object({ format: z.number(), platform: z.string() })
const contents = z.object({
  evidence: hex,
  collateral: z.unknown().optional(),
  eventLog: z.string(),
  bootLog: hex.optional(),
  commandLine: z.string().optional(),
})
/** The labels pick nothing: the platform follows from the evidence, and whether it is simulated from its root. */
const PLATFORM_LABELS = ['tdx', 'sim-tdx', 'nitro', 'sim-nitro', 'azure-tdx']

export function tooLarge(): VerificationError {
  return new VerificationError(
    'EVIDENCE_MALFORMED',
    `The evidence is over the limit of ${MAX_DOCUMENT_BYTES} bytes, where a quote has about 5000. Check that it is the right file.`,
  )
}

/** Undoes any text encoding. */
export function decodeEvidence(input: EvidenceInput): Decoded {
  if (typeof input !== 'string' && !(input instanceof Uint8Array)) {
    if (input instanceof ArrayBuffer) return decodeEvidence(new Uint8Array(input))
    if (Array.isArray(input)) return decodeEvidence(JSON.stringify(input))
    if (typeof input === 'object' && input !== null) return input as Record<string, unknown>
    throw new CodedError('OPTION_INVALID', `The evidence is of type ${typeof input}. Pass its bytes, as a Uint8Array.`)
  }
  if (input.length > MAX_DOCUMENT_BYTES) throw tooLarge()
  return parseAs('EVIDENCE_MALFORMED', 'The evidence', () => decodeInput(input))
}

/** Works out what the evidence is, and takes it apart. Nothing is verified. */
export function readEvidence(input: EvidenceInput): Evidence {
  return interpretEvidence(decodeEvidence(input))
}

export function interpretEvidence(decoded: Decoded): Evidence {
  if (Buffer.isBuffer(decoded)) return readBinary(decoded)
  return parseAs('EVIDENCE_MALFORMED', 'The evidence document', () =>
    'format' in decoded ? readOurs(decoded) : readForeign(decoded),
  )
}

function readOurs(document: Record<string, unknown>): Evidence {
  const { format, platform } = parseShape(envelope, document)
  if (format !== 1 || !PLATFORM_LABELS.includes(platform)) {
    throw unsupported(
      `The evidence document has format ${format} and platform "${printable(platform)}"; this version reads format 1 from TDX, Nitro and Azure. Update Redoubt.`,
    )
  }
  const { evidence, eventLog, ...others } = parseShape(contents, document)
  const inner = evidence[0] === 0x7b ? readForeign(readDocumentJson(evidence)) : readBinary(evidence)
  return { ...inner, ...others, moduleLog: eventLog }
}

function readForeign(document: Record<string, unknown>): Evidence {
  if (isAzureDocument(document)) {
    const azure = readAzureDocument(document)
    return { platform: 'azure-tdx', quote: azure.quote, azure }
  }
  const { RawQuote, UserData, quote, event_log: log, error } = document
  if (typeof RawQuote === 'string') {
    const userData = typeof UserData === 'string' ? { userData: Buffer.from(UserData, 'base64') } : {}
    return { ...readBinary(Buffer.from(RawQuote, 'base64')), ...userData }
  }
  if (typeof quote === 'string') {
    const eventLog = Array.isArray(log) ? JSON.stringify(log) : log
    const hasEvents = typeof eventLog === 'string' && /^\s*\[\s*\{/.test(eventLog)
    return { ...readBinary(decodeDigits(quote)), ...(hasEvents && { eventLog }) }
  }
  if ('tcb_info' in document || 'tcbInfo' in document)
    throw new Malformed("it is Intel's collateral, which goes to --collateral")
  const refusal = fieldOf(error, 'message')
  if (typeof refusal === 'string')
    throw new Malformed(`it is a server's error reply, which says "${printable(refusal)}"`)
  throw new Malformed("it is JSON, but neither an enclave's challenge reply nor one of Flashbots' documents")
}

function readBinary(bytes: Buffer): Evidence {
  if (looksLikeNitro(bytes)) return { platform: 'nitro', document: bytes }
  const other = nameOfOther(bytes)
  if (other)
    throw unsupported(
      `This is ${other}. Redoubt verifies Intel TDX quotes, AWS Nitro documents and Azure TDX evidence.`,
    )
  return { platform: 'tdx', quote: bytes }
}

/** What people mistake for a TDX quote. */
function nameOfOther(bytes: Buffer): string | undefined {
  if (isTcgLog(bytes)) return 'a boot log, which goes to --event-log'
  if (bytes.toString('latin1', 0, 4) === 'CCEL') return 'the ACPI table that points to a boot log'
  if (bytes.length < 432) return undefined
  const version = bytes.readUInt16LE(0)
  const keyType = bytes.readUInt16LE(2)
  const teeType = bytes.readUInt32LE(4)
  if (version >= 3 && version <= 5 && keyType === 2 && (teeType === 0 || (version === 3 && teeType !== 0x81)))
    return 'an Intel SGX quote, not a TDX one'
  // A 32-bit version, and at 0x34 the signature algorithm: 1 is ECDSA P-384.
  if (version >= 1 && version <= 5 && keyType === 0 && bytes.length >= 1184 && bytes.readUInt32LE(0x34) === 1) {
    return 'an AMD SEV-SNP report'
  }
  if (bytes.toString('latin1', 0, 4) === 'HCLA') {
    const isSnp = bytes.length >= 1228 && bytes.readUInt32LE(1224) === 2
    return isSnp
      ? "Azure's HCL report of an AMD SEV-SNP machine"
      : "Azure's HCL report alone, without the TD quote and TPM quote that go with it"
  }
  return bytes.length === 1024 && bytes[0] === 0x81
    ? 'a TDREPORT, which only the machine that made it can check'
    : undefined
}

function unsupported(message: string): VerificationError {
  return new VerificationError('EVIDENCE_UNSUPPORTED', message)
}

/** `bytes` start with a brace, so they are an object if they are JSON at all. */
function readDocumentJson(bytes: Uint8Array): Record<string, unknown> {
  if (bytes.length > MAX_DOCUMENT_BYTES) throw new Malformed(`it is over the limit of ${MAX_DOCUMENT_BYTES} bytes`)
  let text: string
  try {
    text = decodeText(bytes, 'The evidence document')
  } catch {
    throw new Malformed('it is neither UTF-8 nor UTF-16 text')
  }
  return parseJson(text) as Record<string, unknown>
}
