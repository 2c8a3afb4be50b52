import { once } from 'node:events'
import { type AddressInfo, createServer, type Server, type Socket } from 'node:net'
import { networkInterfaces } from 'node:os'
import type { Attester } from '../../attestation/attester.js'
import { CodedError, codeOf, messageOf } from '../../attestation/coded-error.js'
import type { ListenGrant } from '../../attestation/module-events.js'
import { createAttestedServer } from '../../attestation/tls/server.js'
import { clientChecks } from '../manifest/clients.js'
import type { HostMetrics } from '../telemetry/host-metrics.js'
import type { Logger } from '../telemetry/logger.js'
import { formatAddress, parseAddress } from './address.js'
import { ConnectionBudget } from './connection-budget.js'

const LOOPBACK_OF: Readonly<Record<string, string>> = { '0.0.0.0': '127.0.0.1', '::': '::1' }
const LISTEN_ADVICE: Readonly<Record<string, string>> = {
  EADDRINUSE: 'the port is in use. Choose another, or 0 for any free one',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'permission is denied. Ports below 1024 need root',
}

export type Listener = { readonly url: string; readonly certificate: string | undefined }

/** Every port that an enclave listens on. */
export class Listeners {
  /** URLs by listener name. */
  readonly endpoints: Record<string, string> = {}
  readonly #attester: Attester | undefined
  readonly #metrics: HostMetrics
  readonly #log: Logger
  readonly #servers = new Map<string, Server>()
  readonly #attested: { close(): void }[] = []
  readonly #budget = new ConnectionBudget()

  constructor(attester: Attester | undefined, metrics: HostMetrics, log: Logger) {
    this.#attester = attester
    this.#metrics = metrics
    this.#log = log
  }

  /** `onConnection` gets a paused TCP socket, or on an attested listener a TLS socket that is past its handshake. */
  async open(listener: string, grant: ListenGrant, onConnection: (socket: Socket) => void): Promise<Listener> {
    const address = parseAddress(grant.address)
    if (!address)
      throw new CodedError('LISTEN_FAILED', `${listener} cannot listen on "${grant.address}": it is not host:port.`)
    const attested =
      grant.tls === 'attested'
        ? createAttestedServer({
            listener,
            hosts: [...new Set([...namesOf(address.host), ...grant.hosts])],
            attester: this.#attester,
            http2: grant.http2,
            messageLayout: grant.messageLayout,
            clients: grant.clients && clientChecks(grant.clients),
            onConnection,
            onRefused: ({ code, message }) => {
              this.#metrics.refusedConnections.inc({ listener, code })
              this.#log.debug({ listener, code }, message)
            },
          })
        : undefined
    if (attested) this.#attested.push(attested)

    const server = createServer({ pauseOnConnect: true, allowHalfOpen: true, noDelay: true }, (socket) => {
      if (!this.#budget.admit(socket.on('error', () => {}))) {
        socket.destroy()
        return void this.#metrics.refusedConnections.inc({ listener, code: 'TOO_MANY_CONNECTIONS' })
      }
      this.#metrics.connections.inc({ listener })
      if (attested) attested.accept(socket)
      else onConnection(socket)
    })
    try {
      await once(server.listen(address), 'listening')
    } catch (error) {
      const advice = LISTEN_ADVICE[codeOf(error) ?? ''] ?? messageOf(error)
      throw new CodedError('LISTEN_FAILED', `${listener} cannot listen on ${grant.address}: ${advice}.`, {
        cause: error,
      })
    }
    server.on('error', (error) => this.#log.error({ listener }, `Could not accept a connection: ${error.message}`))
    this.#servers.set(listener, server)

    const { port } = server.address() as AddressInfo
    const url = `${attested ? 'https' : 'http'}://${formatAddress({ host: LOOPBACK_OF[address.host] ?? address.host, port })}`
    this.endpoints[listener] = url
    return { url, certificate: attested?.certificate }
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
