import { type Admission, clientVerifier } from './client-checks.js'
import { type AttestedServer, createListener, type ListenerOptions } from './listener.js'

export type AttestedServerOptions = ListenerOptions & Admission

/**
 * Ends both of Flashbots' protocols, and plain TLS for clients that pinned the certificate, on sockets that the caller
 * accepts.
 *
 * @example
 * const app = guardPeerHeaders(http.createServer((request, response) => response.end('hello')))
 * const { accept } = createAttestedServer({
 *   listener: 'api',
 *   hosts: ['203.0.113.7'],
 *   attester: createQuoter(platform, { quotesPerSecond: 100 }),
 *   clients: { workloadId },
 *   onConnection: (socket) => app.emit('connection', socket),
 * })
 * net.createServer({ pauseOnConnect: true, allowHalfOpen: true }, accept).listen(8443)
 */
export function createAttestedServer(options: AttestedServerOptions): AttestedServer {
  return createListener(options, clientVerifier(options, options.listener, options.attester))
}
