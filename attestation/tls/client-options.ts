import type { Socket } from 'node:net'
import { CodedError } from '../../base/coded-error.js'
import { printable } from '../../base/malformed.js'
import type { Quoter } from '../attester.js'
import type { Binding } from '../binding.js'
import { readOptions, type VerifyOptions } from '../options.js'
import type { Verified } from '../verified.js'
import { createVerifier, type Verifier, verifyEvidence } from '../verifier.js'
import { PROTOCOLS, type Protocol } from './protocol.js'

export type ConnectOptions = Omit<VerifyOptions, 'nonce' | 'binding'> & {
  /** The listener that must answer: `control`, or `<module>.<listener>`. All of an enclave's share its workload ID. */
  listener?: string | undefined
  /** `post-handshake` unless given. `certificate` is the protocol of cvm-reverse-proxy and attested-get. */
  protocol?: Protocol | undefined
  /** Offers HTTP/2 as well. */
  http2?: boolean | undefined
  /** Makes this client's own evidence, for a server that wants it. It is sent only after the server has passed. */
  attester?: Quoter | undefined
  /** For connecting and attesting together. The default is 30 seconds. */
  timeoutMs?: number | undefined
  /** Opens the TCP connection to a `host:port`. Inside a module, pass `network.connect`. */
  connect?: ((target: string) => Promise<Socket>) | undefined
  /** Brings its caches and its options. */
  verifier?: Verifier | undefined
}

export type ConnectSettings = Pick<ConnectOptions, 'listener' | 'attester' | 'connect'> & {
  readonly protocol: Protocol
  readonly http2: boolean
  readonly timeoutMs: number
  verify(evidence: Uint8Array, binding: Binding): Promise<Verified>
}

export type Target = { readonly host: string; readonly port: number; readonly label: string; readonly url: URL }

const invalid = (message: string): CodedError => new CodedError('OPTION_INVALID', message)

export function readConnectOptions(options: ConnectOptions): ConnectSettings {
  const { listener, protocol = 'post-handshake', http2 = false, attester, timeoutMs = 30_000, ...rest } = options
  const { verifier, connect, ...checks } = rest
  if (!(timeoutMs > 0 && timeoutMs < 2 ** 31)) {
    throw invalid(`timeoutMs is ${timeoutMs}; it must be above zero and below 2^31.`)
  }
  if (!PROTOCOLS.includes(protocol)) {
    throw invalid(`The protocol is "${printable(String(protocol))}"; choose ${PROTOCOLS.join(' or ')}.`)
  }
  if (attester && protocol === 'certificate') {
    throw invalid(
      "Node cannot make a client's certificate during a handshake. Attest with the protocol post-handshake.",
    )
  }
  if (readOptions(checks).expected) {
    throw invalid('The quote is bound to the connection itself. Leave out nonce and binding.')
  }
  const verify: ConnectSettings['verify'] = (evidence, binding) =>
    verifier ? verifier.verify(evidence, { ...checks, binding }) : verifyEvidence(evidence, { ...checks, binding })
  return { listener, protocol, http2, attester, timeoutMs, connect, verify }
}

/** For a client that connects many times: checks the options now, and moves the checks into one verifier. */
export function forManyConnections(options: ConnectOptions): ConnectOptions {
  readConnectOptions(options)
  const { listener, protocol, http2, attester, timeoutMs, connect, verifier, ...checks } = options
  return verifier
    ? options
    : { listener, protocol, http2, attester, timeoutMs, connect, verifier: createVerifier(checks) }
}

export function readTarget(text: string): Target {
  const full = text.includes('://') ? text : `https://${text}`
  const url = URL.canParse(full) ? new URL(full) : undefined
  if (url?.protocol !== 'https:') {
    throw new CodedError(
      'URL_INVALID',
      `"${printable(text)}" is not an attested address. Give https://host:port or host:port.`,
    )
  }
  const port = Number(url.port || 443)
  return { host: url.hostname.replace(/^\[(.*)\]$/, '$1'), port, label: `${url.hostname}:${port}`, url }
}
