// What an Azure guest needs from the network: a quote for its TDREPORT, and the certificates above its key's.
import * as z from 'zod'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { parseJson, parseShape, printable } from '../../base/malformed.js'
import { MAX_INTERMEDIATES } from '../azure/evidence.js'
import type { HclReport } from '../azure/hcl-report.js'
import { AZURE_ROOT } from '../azure/root.js'
import { parseQuote } from '../tdx/quote.js'
import { type Certificate, isSignedBy, keyOf, parseCertificate } from '../x509/certificate.js'
import { nameOf } from '../x509/chain.js'
import { children, oid, readDer, readOid } from '../x509/der.js'
import { decodePemBlock, splitPem } from '../x509/pem.js'

/** The instance metadata service. */
export const DEFAULT_QUOTE_SERVICE = 'http://169.254.169.254/acc/tdquote'

const MAX_REPLY_BYTES = 128 * 1024
const MAX_ISSUER_URLS = 8
/** A certificate names several mirrors, and a silent one must leave time for the next. */
const ISSUER_TIMEOUT_MS = 5000
const AUTHORITY_INFO_ACCESS = oid('1.3.6.1.5.5.7.1.1')
const CA_ISSUERS = oid('1.3.6.1.5.5.7.48.2')
const URI_TAG = 0x86

async function download(url: string, request: RequestInit): Promise<Buffer> {
  const response = await fetch(url, request)
  if (!response.ok) {
    await response.body?.cancel()
    throw new Error(`the status is ${response.status}`)
  }
  const pieces: Uint8Array[] = []
  let length = 0
  for await (const piece of response.body ?? []) {
    length += piece.length
    if (length > MAX_REPLY_BYTES) throw new Error(`the reply is over the limit of ${MAX_REPLY_BYTES} bytes`)
    pieces.push(piece)
  }
  return Buffer.concat(pieces)
}

/** `fetch` says only that it failed, and keeps the reason in `cause`. */
function reasonOf(error: unknown): string {
  return printable(messageOf((error instanceof TypeError && error.cause) || error)).replace(/\.$/, '')
}

export async function fetchTdQuote(url: string, report: HclReport, signal: AbortSignal): Promise<Buffer> {
  try {
    const reply = await download(url, {
      method: 'POST',
      headers: { metadata: 'true', 'content-type': 'application/json', accept: 'application/json' },
      body: JSON.stringify({ report: report.tdReport.toString('base64url') }),
      redirect: 'error',
      signal,
    })
    const { quote } = parseShape(z.object({ quote: z.string() }), parseJson(reply.toString()))
    const bytes = Buffer.from(quote, 'base64url')
    const parsed = parseQuote(bytes)
    if (!parsed.report.reportData.equals(report.reportData)) throw new Error('the quote is over another report')
    return bytes.subarray(0, parsed.length)
  } catch (error) {
    throw new CodedError(
      'QUOTE_FAILED',
      `The quote service at ${url} gave no TD quote: ${reasonOf(error)}. Check that the guest can reach it.`,
      { cause: error },
    )
  }
}

/** The certificates between `leaf` and its root, found through the addresses in each (RFC 5280, 4.2.2.1). */
export async function fetchIntermediates(leaf: Certificate, signal: AbortSignal): Promise<Buffer[]> {
  const found: Buffer[] = []
  for (let current = leaf; !current.issuer.equals(AZURE_ROOT.subject); ) {
    const der = await fetchIssuer(current, signal)
    current = parseCertificate(der)
    if (current.issuer.equals(current.subject)) break
    if (found.push(der) > MAX_INTERMEDIATES)
      throw noIssuer(leaf, `over the limit of ${MAX_INTERMEDIATES} stand above it`)
  }
  return found
}

async function fetchIssuer(certificate: Certificate, signal: AbortSignal): Promise<Buffer> {
  const failures: string[] = []
  for (const url of issuerUrls(certificate)) {
    signal.throwIfAborted()
    try {
      const reply = await download(url, { signal: AbortSignal.timeout(ISSUER_TIMEOUT_MS) })
      const text = reply.toString('latin1').trim()
      const der = text.startsWith('-----') ? decodePemBlock(splitPem(text)[0] ?? '') : reply
      if (isSignedBy(certificate, keyOf(parseCertificate(der)))) return der
      throw new Error('another certificate is there')
    } catch (error) {
      failures.push(`${printable(url)}: ${reasonOf(error)}`)
    }
  }
  throw noIssuer(certificate, failures.join('; ') || 'it names no address for it')
}

export function issuerUrls({ extensions }: Certificate): string[] {
  const access = extensions.get(AUTHORITY_INFO_ACCESS)
  return (access ? children(readDer(access.value)) : [])
    .map((description) => children(description))
    .flatMap(([method, name]) =>
      readOid(method) === CA_ISSUERS && name?.tag === URI_TAG ? name.content.toString() : [],
    )
    .filter((url) => /^https?:\/\//.test(url))
    .slice(0, MAX_ISSUER_URLS)
}

function noIssuer(certificate: Certificate, reason: string): CodedError {
  return new CodedError(
    'DEVICE_FAILED',
    `The issuer of the certificate ${nameOf(certificate)} cannot be fetched (${reason}). Let the guest reach it, or pass the intermediates as an option.`,
  )
}
