import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { isIP } from 'node:net'
import { connect, createSecureContext, type SecureContext, type TLSSocket } from 'node:tls'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import { attachmentsOf, type Quoter } from '../attester.js'
import { PolicyError, RefusalError } from '../errors.js'
import { MAX_DOCUMENT_BYTES } from '../evidence.js'
import type { Verified } from '../verified.js'
import { toPem } from '../x509/pem.js'
import { certificateBinding, evidenceIn, NONCE_BYTES } from './certificate-protocol.js'
import { clientIdentity } from './client-identity.js'
import { type ConnectOptions, type ConnectSettings, readConnectOptions, readTarget } from './client-options.js'
import { readFrame, writeFrames } from './frames.js'
import { listenerOf } from './listener-certificate.js'
import { decodeMessage, encodeMessage, MAX_MESSAGE_BYTES, type MessageLayout, NO_EVIDENCE } from './message.js'
import { decodeEnclosure, decodeVerdict, encodeEnclosure, MAX_VERDICT_BYTES } from './own-frames.js'
import type { VerifiedPeer } from './peer.js'
import { peerCertificate, TYPE_OF_PLATFORM, verifyPeer } from './peer-evidence.js'
import { alpnNames, connectionBinding, dialectOf } from './protocol.js'

export type { ConnectOptions }

/** A server whose evidence has passed. */
export type AttestedEndpoint = VerifiedPeer & {
  /**
   * PEM. Plain TLS clients can pin it for as long as the enclave runs. In the certificate protocol it was made for
   * this one connection, and the one to pin is at `/cert`.
   */
  certificate: string
  /** Undefined if the server is not a Redoubt enclave. */
  listener: string | undefined
}

export type AttestedConnection = AttestedEndpoint & {
  /** Positioned at the first application byte. The caller closes it. */
  socket: TLSSocket
  /** Whether the server agreed to HTTP/2. */
  http2: boolean
}

/** `layout` is undefined in the certificate protocol, where no message is due. */
type Greeting = { endpoint: AttestedEndpoint; mutual: boolean; layout: MessageLayout | undefined }

/** It holds no key, no session and no CA, so every connection can share it. */
let secureContext: SecureContext | undefined

/**
 * Opens a TLS connection that provably ends inside an enclave. No application byte is sent before the checks pass.
 *
 * @example
 * const { socket, attestation } = await connectAttested('https://203.0.113.7:8080', { workloadId, listener: 'da.api' })
 * console.log(attestation.modules)
 * http.get({ path: '/status', createConnection: () => socket }, (response) => response.pipe(process.stdout))
 *
 * @example
 * const { socket, http2: agreed } = await connectAttested(url, { workloadId, http2: true })
 * if (agreed) http2.connect(url, { createConnection: () => socket }).request({ ':path': '/status' })
 */
export function connectAttested(url: string | URL, options: ConnectOptions = {}): Promise<AttestedConnection> {
  return open(url, options, true)
}

/**
 * Verifies a server and hangs up. Unlike `connectAttested`, it works on a listener that admits only attested clients.
 *
 * @example
 * const { attestation, certificate } = await attestEndpoint('https://203.0.113.7:7936', { workloadId })
 */
export async function attestEndpoint(url: string | URL, options: ConnectOptions = {}): Promise<AttestedEndpoint> {
  const { socket, http2: _, ...endpoint } = await open(url, options, false)
  socket.destroy()
  return endpoint
}

async function open(url: string | URL, options: ConnectOptions, mustEnter: boolean): Promise<AttestedConnection> {
  const { host, port, label } = readTarget(String(url))
  const settings = readConnectOptions(options)
  const { protocol, timeoutMs } = settings
  const nonce = protocol === 'certificate' ? randomBytes(NONCE_BYTES) : undefined
  secureContext ??= createSecureContext({ minVersion: 'TLSv1.3', ca: [] })
  const identity = settings.attester && !nonce ? clientIdentity(settings.attester) : undefined
  const socket = connect({
    socket: await settings.connect?.(label),
    host,
    port,
    servername: nonce?.toString('base64') ?? (isIP(host) ? '' : host),
    ALPNProtocols: alpnNames(settings.http2, protocol),
    secureContext: identity?.secureContext ?? secureContext,
    // The quote vouches for the certificate's key, in place of a CA.
    rejectUnauthorized: false,
  })
  socket.setNoDelay(true).on('error', (error) => socket.destroy(error))
  const late = new AbortController()
  const timer = setTimeout(() => {
    const message = `${label} did not attest within ${timeoutMs} ms. Check the address, or allow more time.`
    const error = new CodedError('CONNECTION_TIMEOUT', message)
    socket.destroy(error)
    late.abort(error)
  }, timeoutMs)
  const handshake = async (): Promise<AttestedConnection> => {
    await once(socket, 'secureConnect')
    const greeting = await verifyServer(socket, label, nonce, settings)
    if (mustEnter || !greeting.mutual) await answer(socket, label, greeting, settings.attester, late.signal)
    if (mustEnter && socket.destroyed) throw new Error('the server closed it')
    return { ...greeting.endpoint, socket, http2: dialectOf(socket).http2 }
  }
  try {
    // Verifying can wait for collateral, which closing the socket would not interrupt.
    return await Promise.race([handshake(), once(late.signal, 'abort').then(() => Promise.reject(late.signal.reason))])
  } catch (error) {
    const cause = error instanceof RefusalError ? error : (socket.errored ?? error)
    socket.destroy()
    throw connectionError(cause, label)
  } finally {
    clearTimeout(timer)
  }
}

async function verifyServer(
  socket: TLSSocket,
  label: string,
  nonce: Buffer | undefined,
  { verify, listener }: ConnectSettings,
): Promise<Greeting> {
  const dialect = dialectOf(socket)
  const certificate = peerCertificate(socket)
  if (!certificate || !(nonce || dialect.messages)) throw notAttested(label)
  const binding = nonce ? certificateBinding(certificate, nonce) : connectionBinding(socket, certificate.publicKey)
  const message = nonce
    ? { ...evidenceIn(certificate), layout: undefined }
    : decodeMessage(await readFrame(socket, MAX_MESSAGE_BYTES))
  const hasEnclosure = dialect.attachments && message.type !== NO_EVIDENCE.type
  const enclosure = hasEnclosure ? decodeEnclosure(await readFrame(socket, MAX_DOCUMENT_BYTES)) : undefined
  const peer = await verifyPeer(label, message, enclosure?.attachments, (evidence) => verify(evidence, binding))
  // The attested key signed the handshake, certificate included, so the name in it is the enclave's own claim.
  const found = listenerOf(certificate)
  if (listener !== undefined) checkListener(found, listener, peer.attestation)
  const endpoint = { ...peer, certificate: toPem(certificate.der), listener: found }
  return { endpoint, mutual: enclosure?.mutual ?? false, layout: message.layout }
}

/** Sends the client's message, in the layout that the server used. */
async function answer(
  socket: TLSSocket,
  label: string,
  { mutual, layout }: Greeting,
  attester: Quoter | undefined,
  signal: AbortSignal,
): Promise<void> {
  if (mutual && !attester) {
    throw new CodedError(
      'CLIENT_EVIDENCE_REQUIRED',
      `${label} passed, but admits only clients that attest themselves. Connect from an enclave that it accepts, with the option attester.`,
    )
  }
  if (layout === undefined) return
  // A Flashbots server does not say whether it wants evidence, so it gets it whenever there is some.
  if (!attester || (dialectOf(socket).attachments && !mutual)) {
    return writeFrames(socket, encodeMessage(NO_EVIDENCE, layout))
  }
  // A server sees the certificate only if it asked for one, as a mutual listener does.
  const publicKey = mutual ? clientIdentity(attester).publicKey : null
  const evidence = await attester.quote(connectionBinding(socket, publicKey), label, signal)
  const message = encodeMessage({ type: TYPE_OF_PLATFORM[attester.platform.name], evidence }, layout)
  if (!mutual) return writeFrames(socket, message)
  await writeFrames(socket, message, encodeEnclosure(attachmentsOf(attester)))
  const { refusal } = decodeVerdict(await readFrame(socket, MAX_VERDICT_BYTES))
  if (!refusal) return
  const cause = new CodedError(printable(refusal.code), printable(refusal.message))
  const reason = `${cause.code}: ${cause.message}`
  throw new CodedError('CLIENT_REFUSED', `${label} refused this client's evidence. ${reason}`, { cause })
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
    `${label} does not speak this protocol of attested TLS. Give the address of an attested listener; for cvm-reverse-proxy, use --protocol certificate (protocol).`,
  )
}

function connectionError(error: unknown, label: string): CodedError {
  if (error instanceof CodedError) return error
  if (/WRONG_VERSION_NUMBER/.test(codeOf(error) ?? '')) {
    return new CodedError('NOT_ATTESTED_TLS', `${label} does not speak TLS. Give the address of an attested listener.`)
  }
  if (/NO_APPLICATION_PROTOCOL|ALERT_PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/.test(codeOf(error) ?? ''))
    return notAttested(label)
  const reason = messageOf(error).trim() || codeOf(error)
  const message = `The connection to ${label} failed: ${reason}. Check that the enclave is running at that address.`
  return new CodedError('CONNECTION_FAILED', message, { cause: error })
}
