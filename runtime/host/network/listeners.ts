import type { Socket } from 'node:net'
import { networkInterfaces } from 'node:os'
import type { Attester } from '../../../attestation/attester.js'
import type { ListenGrant } from '../../../attestation/module-events.js'
import { sourceOf } from '../../../attestation/tls/address.js'
import type { Admission } from '../../../attestation/tls/client-checks.js'
import { createListener } from '../../../attestation/tls/listener.js'
import type { Verifier } from '../../../attestation/verifier.js'
import { formatAddress, parseAddress } from '../../../base/address.js'
import { CodedError } from '../../../base/coded-error.js'
import { ConnectionBudget, connectionsWithin, openFileLimit } from '../../../base/connection-budget.js'
import type { HostMetrics } from '../telemetry/host-metrics.js'
import type { Logger } from '../telemetry/logger.js'
import { clientChecks } from './client-rules.js'
import type { Bound, TransportFor } from './transport.js'

const LOOPBACK_OF: Readonly<Record<string, string>> = { '0.0.0.0': '127.0.0.1', '::': '::1' }

export type Listener = { readonly url: string; readonly certificate: string | undefined }

/** Every port that an enclave listens on. */
export class Listeners {
  /** URLs by listener name. */
  readonly endpoints: Record<string, string> = {}
  readonly #transportFor: TransportFor
  readonly #attester: Attester | undefined
  readonly #metrics: HostMetrics
  readonly #log: Logger
  readonly #servers = new Map<string, Bound>()
  readonly #attested: { close(): void }[] = []
  readonly #budget = new ConnectionBudget(connectionsWithin(openFileLimit(), 2))

  constructor(transportFor: TransportFor, attester: Attester | undefined, metrics: HostMetrics, log: Logger) {
    this.#transportFor = transportFor
    this.#attester = attester
    this.#metrics = metrics
    this.#log = log
  }

  /** `onConnection` gets a paused TCP socket, or on an attested listener a TLS socket that is past its handshake. */
  async open(
    listener: string,
    grant: ListenGrant,
    onConnection: (socket: Socket) => void,
    admission: Admission = { clients: grant.clients && clientChecks(grant.clients) },
  ): Promise<Listener> {
    const address = parseAddress(grant.address)
    if (!address)
      throw new CodedError('LISTEN_FAILED', `${listener} cannot listen on "${grant.address}": it is not host:port.`)
    const attested =
      grant.tls === 'attested'
        ? createListener(
            {
              listener,
              hosts: [...new Set([...namesOf(address.host), ...grant.hosts])],
              attester: this.#attester,
              http2: grant.http2,
              messageLayout: grant.messageLayout,
              onConnection,
              onRefused: ({ code, message }) => {
                this.#metrics.refusedConnections.inc({ listener, code })
                this.#log.debug({ listener, code }, message)
              },
            },
            await this.#verifierFor(listener, admission),
          )
        : undefined
    if (attested) this.#attested.push(attested)

    const onSocket = (socket: Socket): void => {
      socket.on('error', () => {})
      this.#budget.admit(socket, sourceOf(socket.remoteAddress), () =>
        this.#metrics.refusedConnections.inc({ listener, code: 'TOO_MANY_CONNECTIONS' }),
      )
      this.#metrics.connections.inc({ listener })
      if (attested) attested.accept(socket)
      else onConnection(socket)
    }
    const onError = ({ message }: Error): void =>
      this.#log.error({ listener }, `Could not accept a connection: ${message}`)
    const bound = await this.#transportFor(grant.address).listen(listener, address, { onSocket, onError })
    this.#servers.set(listener, bound)

    const { host, port } = bound.address
    const url = `${attested ? 'https' : 'http'}://${formatAddress({ host: LOOPBACK_OF[host] ?? host, port })}`
    this.endpoints[listener] = url
    return { url, certificate: attested?.certificate }
  }

  /** The verifier is large, and loads only for a listener that checks its clients. */
  async #verifierFor(listener: string, admission: Admission): Promise<Verifier | undefined> {
    if (!admission.clients) return undefined
    const { clientVerifier } = await import('../../../attestation/tls/client-checks.js')
    return clientVerifier(admission, listener, this.#attester)
  }

  /** Takes no more connections on the listeners that `matches`. Those already made go on. */
  stopAccepting(matches: (listener: string) => boolean): void {
    for (const [listener, server] of this.#servers) if (matches(listener)) server.close()
  }

  /** Waits up to `lingerMs` for answers that are still on their way out, and then cuts every connection. */
  async close(lingerMs: number): Promise<void> {
    this.stopAccepting(() => true)
    const deadline = performance.now() + lingerMs
    while (this.#budget.size > 0 && performance.now() < deadline)
      await new Promise((resolve) => setTimeout(resolve, 10))
    for (const attested of this.#attested) attested.close()
    this.#budget.destroyAll()
  }
}

/** The names under which a client may reach `host`. */
function namesOf(host: string): string[] {
  const own = host in LOOPBACK_OF ? Object.values(networkInterfaces()).flatMap((list) => list ?? []) : []
  const names = host in LOOPBACK_OF ? own.map(({ address }) => address) : [host]
  return names.some((name) => name === '127.0.0.1' || name === '::1') ? [...names, 'localhost'] : names
}
