import * as z from 'zod'
import { type Hex, parseHex } from './bytes.js'
import { CodedError } from './coded-error.js'
import { VerificationError } from './errors.js'
import { Malformed, parseAs, parseJson, parseShape, printable } from './malformed.js'
import type { TdxCollateral } from './tdx/collateral.js'
import { decodeText } from './text.js'

/** Room for the largest module log once escaped, with a boot log and collateral. */
export const MAX_DOCUMENT_BYTES = 48 * 1024 * 1024

/** All that a verifier needs besides the quote. None of it is trusted. */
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

export type Evidence = {
  readonly quote: Uint8Array
  readonly collateral?: unknown
  readonly eventLog?: string | undefined
  readonly bootLog?: Uint8Array | undefined
  readonly commandLine?: string | undefined
}

const hex = z.string().transform(parseHexField)
const envelope = z.object({ format: z.number(), platform: z.string() })
const contents = z.object({
  evidence: hex,
  collateral: z.unknown().optional(),
  eventLog: z.string(),
  bootLog: hex.optional(),
  commandLine: z.string().optional(),
})

function parseHexField(text: string, context: z.RefinementCtx): Buffer {
  const bytes = parseHex(text)
  if (!bytes) context.addIssue({ code: 'custom', message: 'expected hex' })
  return bytes ?? z.NEVER
}

/** White space, byte-order marks and the zeros of UTF-16. */
const LEADING = new Set([0x00, 0x09, 0x0a, 0x0d, 0x20, 0xbb, 0xbf, 0xef, 0xfe, 0xff])

/** A quote starts with its version, which is none of these bytes. */
export function looksLikeJson(bytes: Uint8Array): boolean {
  const first = bytes.subarray(0, 1024).find((byte) => !LEADING.has(byte))
  return first === 0x7b || first === 0x5b
}

/** Tells a raw quote from an evidence document, and takes the latter apart. */
export function readEvidence(bytes: Uint8Array): Evidence {
  if (!(bytes instanceof Uint8Array)) {
    throw new CodedError('OPTION_INVALID', `The evidence is of type ${typeof bytes}. Pass its bytes, as a Uint8Array.`)
  }
  if (!looksLikeJson(bytes)) return { quote: bytes }
  return parseAs('EVIDENCE_MALFORMED', 'The evidence document', () => {
    const document = readDocumentJson(bytes)
    const { format, platform } = parseShape(envelope, document)
    // The label only picks a parser. Whether the evidence is simulated follows from its root.
    if (format !== 1 || (platform !== 'tdx' && platform !== 'sim-tdx')) {
      throw new VerificationError(
        'EVIDENCE_UNSUPPORTED',
        `The evidence document has format ${format} and platform "${printable(platform)}"; this version reads format 1 from TDX. Update Redoubt.`,
      )
    }
    const { evidence, ...attachments } = parseShape(contents, document)
    return { quote: evidence, ...attachments }
  })
}

export function readDocumentJson(bytes: Uint8Array): unknown {
  if (bytes.length > MAX_DOCUMENT_BYTES) throw new Malformed(`it is over the limit of ${MAX_DOCUMENT_BYTES} bytes`)
  let text: string
  try {
    text = decodeText(bytes, 'The evidence document')
  } catch {
    throw new Malformed('it is neither UTF-8 nor UTF-16 text')
  }
  return parseJson(text)
}
