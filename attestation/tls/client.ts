import { once } from 'node:events'
import { isIP } from 'node:net'
import { connect, type TLSSocket } from 'node:tls'
import * as z from 'zod'
import { toHex } from '../bytes.js'
import { CodedError, codeOf, messageOf } from '../coded-error.js'
import { PolicyError, VerificationError } from '../errors.js'
import { MAX_DOCUMENT_BYTES, readDocumentJson } from '../evidence.js'
import { parseAs, parseShape, printable } from '../malformed.js'
import { readOptions, type VerifyOptions } from '../options.js'
import type { Verified } from '../verified.js'
import { type Verifier, verifyEvidence } from '../verifier.js'
import { parseCertificate } from '../x509/certificate.js'
import { toPem } from '../x509/pem.js'
import { readFrame, writeFrames } from './frames.js'
import { listenerOf } from './listener-certificate.js'
import {
  ATTESTED_ALPN,
  connectionBinding,
  decodeMessage,
  encodeMessage,
  MAX_MESSAGE_BYTES,
  NO_EVIDENCE,
  REDOUBT_ALPN,
  TDX_TYPES,
} from './protocol.js'

export type ConnectOptions = Omit<VerifyOptions, 'nonce' | 'binding'> & {
  /** The listener that must answer: `control`, or `<module>.<listener>`. All of an enclave's share its workload ID. */
  listener?: string | undefined
  /** For connecting and attesting together. The default is 30 seconds. */
  timeoutMs?: number | undefined
  /** Brings its caches and its options. */
  verifier?: Verifier | undefined
}

export type AttestedConnection = {
  /** Positioned at the first application byte. The caller closes it. */
  socket: TLSSocket
  /** PEM. Plain TLS clients can pin it for as long as the enclave runs. */
  certificate: string
  /** Undefined if the server is not a Redoubt enclave. */
  listener: string | undefined
  attestation: Verified
}

/**
 * Opens a TLS connection that provably ends inside an enclave. No application byte is sent before the checks pass.
 *
 * @example
 * const { socket, attestation } = await connectAttested('https://203.0.113.7:8080', { workloadId, listener: 'da.api' })
 * console.log(attestation.modules)
 * http.get({ path: '/status', createConnection: () => socket }, (response) => response.pipe(process.stdout))
 */
export async function connectAttested(url: string | URL, options: ConnectOptions = {}): Promise<AttestedConnection> {
  const { timeoutMs = 30_000, listener, verifier, ...verifyOptions } = options
  const { host, port, label } = readTarget(String(url))
  if (!(timeoutMs > 0 && timeoutMs < 2 ** 31)) {
    throw new CodedError('OPTION_INVALID', `timeoutMs is ${timeoutMs}; it must be above zero and below 2^31.`)
  }
  if (readOptions(verifyOptions).expected) {
    throw new CodedError('OPTION_INVALID', 'The quote is bound to the connection itself. Leave out nonce and binding.')
  }
  const socket = connect({
    host,
    port,
    ...(isIP(host) ? {} : { servername: host }),
    ALPNProtocols: [...ATTESTED_ALPN],
    minVersion: 'TLSv1.3',
    // The quote vouches for the certificate's key, in place of a CA.
    rejectUnauthorized: false,
  })
  socket.setNoDelay(true).on('error', (error) => socket.destroy(error))
  const timer = setTimeout(() => {
    const message = `${label} did not attest within ${timeoutMs} ms. Check the address, or allow more time.`
    socket.destroy(new CodedError('CONNECTION_TIMEOUT', message))
  }, timeoutMs)
  try {
    await once(socket, 'secureConnect')
    if (!socket.alpnProtocol) throw notAttested(label)
    const der: Buffer = socket.getPeerCertificate().raw
    const certificate = parseAs('CERTIFICATE_INVALID', "The server's certificate", () => parseCertificate(der))
    const binding = connectionBinding(socket, certificate.publicKey)
    const evidence = await receiveEvidence(socket, label)
    const bound = { ...verifyOptions, binding }
    const attestation = await (verifier ? verifier.verify(evidence, bound) : verifyEvidence(evidence, bound))
    // The attested key signed the handshake, certificate included, so the name in it is the enclave's own claim.
    const found = listenerOf(certificate)
    if (listener !== undefined) checkListener(found, listener, attestation)
    await writeFrames(socket, encodeMessage(NO_EVIDENCE))
    return { socket, certificate: toPem(der), listener: found, attestation }
  } catch (error) {
    const cause = error instanceof VerificationError || error instanceof PolicyError ? error : (socket.errored ?? error)
    socket.destroy()
    throw connectionError(cause, label)
  } finally {
    clearTimeout(timer)
  }
}

function readTarget(text: string): { host: string; port: number; label: string } {
  const full = text.includes('://') ? text : `https://${text}`
  const url = URL.canParse(full) ? new URL(full) : undefined
  if (url?.protocol !== 'https:') {
    throw new CodedError(
      'URL_INVALID',
      `"${printable(text)}" is not an attested address. Give https://host:port or host:port.`,
    )
  }
  const port = Number(url.port || 443)
  return { host: url.hostname.replace(/^\[(.*)\]$/, '$1'), port, label: `${url.hostname}:${port}` }
}

/** Gives a raw quote, or an evidence document if the server sends its attachments. */
async function receiveEvidence(socket: TLSSocket, label: string): Promise<Uint8Array> {
  const { type, evidence } = decodeMessage(await readFrame(socket, MAX_MESSAGE_BYTES))
  if (type === NO_EVIDENCE.type) {
    throw new VerificationError(
      'EVIDENCE_ABSENT',
      `${label} sent no evidence, as a server on the platform "none" does. Start it on tdx, or on sim-tdx for tests.`,
    )
  }
  if (!TDX_TYPES.some((known) => known === type)) {
    throw new VerificationError(
      'EVIDENCE_UNSUPPORTED',
      `${label} sent evidence of type "${printable(type)}"; this version verifies ${TDX_TYPES.join(', ')}.`,
    )
  }
  if (socket.alpnProtocol !== REDOUBT_ALPN) return evidence
  const body = await readFrame(socket, MAX_DOCUMENT_BYTES)
  const attachments = parseAs('FRAME_MALFORMED', "The server's second frame", () =>
    parseShape(z.looseObject({}), readDocumentJson(body)),
  )
  return Buffer.from(JSON.stringify({ ...attachments, evidence: toHex(evidence) }))
}

function checkListener(found: string | undefined, expected: string, { ok: _, ...established }: Verified): void {
  if (found === expected) return
  throw new PolicyError(
    'LISTENER_MISMATCH',
    `The connection reached ${found ? `the listener "${found}"` : 'an unnamed listener'}; expected "${expected}". Check the port, and whatever forwards it.`,
    established,
  )
}

function notAttested(label: string): CodedError {
  return new CodedError(
    'NOT_ATTESTED_TLS',
    `${label} does not speak attested TLS. Give the address of an attested listener.`,
  )
}

function connectionError(error: unknown, label: string): CodedError {
  if (error instanceof CodedError) return error
  if (/NO_APPLICATION_PROTOCOL|WRONG_VERSION_NUMBER|ALERT_PROTOCOL_VERSION/.test(codeOf(error) ?? ''))
    return notAttested(label)
  const reason = messageOf(error).trim() || codeOf(error)
  const message = `The connection to ${label} failed: ${reason}. Check that the enclave is running at that address.`
  return new CodedError('CONNECTION_FAILED', message, { cause: error })
}
