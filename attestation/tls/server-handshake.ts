// What a server says and checks on one connection, from the ClientHello to the first application byte.
import { constants, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import type { Socket } from 'node:net'
import { createSecureContext, type SecureContext, TLSSocket } from 'node:tls'
import { codeOf, messageOf } from '../../base/coded-error.js'
import { attachmentsOf, type Quoter } from '../attester.js'
import { RefusalError, VerificationError } from '../errors.js'
import type { Verifier } from '../verifier.js'
import { P256_KEY } from '../x509/certificate.js'
import type { Identity } from '../x509/issue.js'
import { toPem } from '../x509/pem.js'
import {
  certificateBinding,
  dcapExtension,
  evidenceIn,
  NONCE_BYTES,
  nonceAuthority,
  nonceIn,
} from './certificate-protocol.js'
import { readFrame, writeFrames } from './frames.js'
import { issueListenerCertificate } from './listener-certificate.js'
import { decodeMessage, encodeMessage, MAX_MESSAGE_BYTES, type MessageLayout, NO_EVIDENCE } from './message.js'
import { decodeEnclosure, encodeEnclosure, encodeVerdict, MAX_CLIENT_ATTACHMENT_BYTES } from './own-frames.js'
import type { Peer, VerifiedPeer } from './peer.js'
import { peerCertificate, TYPE_OF_PLATFORM, verifyClient } from './peer-evidence.js'
import { alpnNames, connectionBinding, dialectOf } from './protocol.js'

export type HandshakeOptions = {
  /** The certificate's common name. In the runtime it is `control`, or `<module>.<listener>`. */
  readonly listener: string
  /** IP addresses and host names for the certificate. */
  readonly hosts: readonly string[]
  /** Without one, the server says that it has no evidence. */
  readonly attester: Quoter | undefined
  /** Offers HTTP/2 as well. */
  readonly http2?: boolean | undefined
  /** The layout to send. The default is 1. Both are read. */
  readonly messageLayout?: MessageLayout | undefined
}

type Attempt = {
  readonly socket: TLSSocket
  readonly source: string
  readonly signal: AbortSignal
  /** The server's own, made once a client has chosen the certificate protocol. */
  nonce?: Buffer
}

export class ServerHandshakes {
  /** PEM */
  readonly certificate: string
  readonly #options: HandshakeOptions
  readonly #identity: Identity
  readonly #key: string
  readonly #context: SecureContext
  readonly #alpn: string[]
  readonly #clients: Verifier | undefined

  /** With `clients`, it admits only those whose evidence that verifier accepts. */
  constructor(options: HandshakeOptions, clients: Verifier | undefined) {
    this.#options = options
    this.#clients = clients
    this.#identity = issueListenerCertificate(options.listener, options.hosts)
    this.#key = String(this.#identity.privateKey.export({ format: 'pem', type: 'pkcs8' }))
    this.certificate = toPem(this.#identity.der)
    this.#context = this.#contextFor(this.certificate)
    this.#alpn = alpnNames(options.http2 ?? false)
  }

  /** `done` resolves once the connection may be handed over. The caller closes the socket if it rejects. */
  start(raw: Socket, source: string, signal: AbortSignal): { socket: TLSSocket; done: Promise<Peer> } {
    const socket = new TLSSocket(raw, {
      isServer: true,
      secureContext: this.#context,
      ALPNProtocols: this.#alpn,
      // Evidence vouches for a client's certificate, in place of a CA.
      requestCert: this.#clients !== undefined,
      rejectUnauthorized: false,
      SNICallback: (name, use) => {
        const nonce = nonceIn(name)
        if (nonce) this.#attestedContext(attempt, nonce).then((context) => use(null, context), use)
        else use(null)
      },
    })
    const attempt: Attempt = { socket, source, signal }
    return { socket, done: this.#exchange(attempt) }
  }

  #contextFor(cert: string, ca: string[] = []): SecureContext {
    // A resumed connection shows no certificate. Without tickets or a session store, there is nothing to resume.
    const secureOptions = constants.SSL_OP_NO_TICKET
    return createSecureContext({ key: this.#key, cert, ca, minVersion: 'TLSv1.3', secureOptions })
  }

  /** The protocol has a document for a raw TDX quote only, so elsewhere the certificate carries no evidence. */
  async #attestedContext(attempt: Attempt, clientNonce: Buffer): Promise<SecureContext> {
    const { attester, listener, hosts } = this.#options
    let certificate = this.certificate
    if (attester && TYPE_OF_PLATFORM[attester.platform.name] === TYPE_OF_PLATFORM.tdx) {
      const key = { ...this.#identity, keyAlgorithm: P256_KEY }
      const quote = await attester.quote(certificateBinding(key, clientNonce), attempt.source, attempt.signal)
      certificate = toPem(issueListenerCertificate(listener, hosts, { key, evidence: dcapExtension(key, quote) }).der)
    }
    attempt.nonce = randomBytes(NONCE_BYTES)
    return this.#contextFor(certificate, this.#clients && [nonceAuthority(attempt.nonce)])
  }

  async #exchange(attempt: Attempt): Promise<Peer> {
    const { socket, signal } = attempt
    // A client that stops sending before it has seen the evidence has left, and needs no quote.
    const left = (): void => void socket.destroy()
    socket.once('end', left)
    await once(socket, 'secure', { signal })
    // Only a tls.Server clears this, and HTTP/2 waits for good while it is set.
    Object.assign(socket, { secureConnecting: false })
    const { messages, http2 } = dialectOf(socket)
    const greeted = this.#greeting(attempt).then(async (frames) => {
      socket.off('end', left)
      if (frames.length > 0) await writeFrames(socket, ...frames)
    })
    const client = await (messages ? this.#hearMessage(attempt, greeted) : this.#hearCertificate(attempt, greeted))
    const protocol = messages ? 'post-handshake' : attempt.nonce ? 'certificate' : 'plain'
    return { protocol, http2, ...(client && { client }) }
  }

  async #greeting({ socket, source, signal }: Attempt): Promise<Buffer[]> {
    const { attester, messageLayout } = this.#options
    const { messages, attachments } = dialectOf(socket)
    if (!attester) return messages ? [encodeMessage(NO_EVIDENCE, messageLayout)] : []
    const frames: Buffer[] = []
    if (messages) {
      const evidence = await attester.quote(connectionBinding(socket, this.#identity.publicKey), source, signal)
      frames.push(encodeMessage({ type: TYPE_OF_PLATFORM[attester.platform.name], evidence }, messageLayout))
    }
    if (attachments) frames.push(encodeEnclosure(attachmentsOf(attester), this.#clients !== undefined))
    return frames
  }

  async #hearMessage({ socket, source }: Attempt, greeted: Promise<void>): Promise<VerifiedPeer | undefined> {
    const [message] = await Promise.all([readFrame(socket, MAX_MESSAGE_BYTES).then(decodeMessage), greeted])
    // Without `clients`, the message is read for its form only: evidence in it earns the client nothing.
    const verifier = this.#clients
    if (!verifier) return undefined
    const binding = connectionBinding(socket, peerCertificate(socket)?.publicKey ?? null)
    if (!dialectOf(socket).attachments || message.type === NO_EVIDENCE.type) {
      return verifyClient(verifier, source, message, binding)
    }
    try {
      const { attachments } = decodeEnclosure(await readFrame(socket, MAX_CLIENT_ATTACHMENT_BYTES))
      const client = await verifyClient(verifier, source, message, binding, attachments)
      await writeFrames(socket, encodeVerdict({}))
      return client
    } catch (error) {
      // Why evidence could not be checked is the server's own business.
      const reason = error instanceof RefusalError ? messageOf(error) : 'The server could not check it.'
      const refusal = { code: codeOf(error) ?? 'INTERNAL', message: reason }
      await writeFrames(socket, encodeVerdict({ refusal })).catch(() => undefined)
      throw error
    }
  }

  async #hearCertificate(
    { socket, source, nonce }: Attempt,
    greeted: Promise<void>,
  ): Promise<VerifiedPeer | undefined> {
    await greeted
    if (!this.#clients) return undefined
    const certificate = peerCertificate(socket)
    if (nonce && certificate) {
      return verifyClient(this.#clients, source, evidenceIn(certificate), certificateBinding(certificate, nonce))
    }
    throw new VerificationError(
      'EVIDENCE_ABSENT',
      `The client at ${source} sent no evidence, and this listener admits only attested clients.`,
    )
  }
}
