import type { Socket } from 'node:net'
import { join } from 'node:path'
import type { Workload } from '../../attestation/module-events.js'
import { sourceOf } from '../../attestation/tls/address.js'
import { formatAddress, type HostAndPort, parseAddress } from '../../base/address.js'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { ConnectionBudget } from '../../base/connection-budget.js'
import { escapeControls } from '../../base/escape-controls.js'
import { json, type Route, RouteServer } from '../../runtime/host/control/http.js'
import { directTransport, isInternal } from '../../runtime/host/network/transport.js'
import type { HostSettings } from '../../runtime/host/plan.js'
import { openStateFolder } from '../../runtime/host/state-folder.js'
import { createLogger, type LogDestination, type Logger } from '../../runtime/host/telemetry/logger.js'
import { standardError } from '../../runtime/host/telemetry/standard-error.js'
import type { LogLevel } from '../../runtime/module/index.js'
import { DEFAULT_PARENT_PORT, HEARTBEAT, PARENT_LIMITS } from '../../runtime/parent/protocol.js'
import { FolderVolume } from '../../runtime/store/folder-volume.js'
import type { Volume } from '../../runtime/store/volume.js'
import { allowList } from './allow-list.js'
import { BusServices } from './bus-services.js'
import { EnclaveConnections } from './enclave-connections.js'
import { listenForEnclave } from './enclave-listener.js'
import { lastHolder } from './last-holder.js'
import { ParentMetrics } from './metrics.js'
import { Ports } from './ports.js'

const SCRAPE_MS = 5000
/** By this long after it has attached, an enclave has asked for its ports. */
const OPENING_MS = 10_000

/** Silent connections to the metrics port must not use up the descriptors that the enclave's ports need. */
const METRICS_CONNECTIONS = 64

export type ParentOptions = {
  /** `vsock:PORT`, `vsock:CID:PORT` to take only that enclave, or `unix:PATH`. `vsock:7900` unless given. */
  readonly listen?: string | undefined
  /** Where to answer Nitro's heartbeat. Leave it out under nitro-cli, which does that itself and needs the port. */
  readonly heartbeat?: string | undefined
  /** The folder for the store's ciphertext. */
  readonly state?: string | undefined
  /** What the enclave may connect to. Nothing unless given. */
  readonly allow?: readonly string[] | undefined
  /** `host:port` by listener, in place of the manifest's. */
  readonly publish?: Readonly<Record<string, string>> | undefined
  /** `host:port` for /metrics, the enclave's and the parent's, and /health. */
  readonly metrics?: string | undefined
  /** Gets the enclave's lines and the parent's own. Standard error unless given. */
  readonly log?: LogDestination | undefined
  readonly logLevel?: LogLevel | undefined
}

export type ParentDaemon = {
  readonly listen: string
  readonly endpoints: { readonly metrics?: string }
  close(): Promise<void>
}

/** The targets that a workload's grants and peers name. Those that an operator chooses are not among them. */
export function grantedTargets(workload: Workload): string[] {
  const targets = workload.modules.flatMap(({ grants }) =>
    grants.connect.filter((target) => typeof target === 'string'),
  )
  const { fleet } = workload.manifest.host as HostSettings
  return [...targets.filter((target) => !isInternal(workload, target)), ...(fleet?.peers ?? [])]
}

function addressOf(text: string, what: string): HostAndPort {
  const address = parseAddress(text)
  if (!address) throw new CodedError('OPTION_INVALID', `The address for ${what} is "${text}"; it must be host:port.`)
  return address
}

/**
 * The daemon beside an enclave that has no network or disk of its own. It holds no key, and the enclave does not trust it.
 *
 * @example
 * const parent = await startParent({ listen: 'unix:/run/parent.sock', state: 'state', allow: ['relay.example:443'] })
 * const enclave = await startEnclave('redoubt.toml', { platform: 'sim-nitro', parent: parent.listen })
 */
export async function startParent(options: ParentOptions = {}): Promise<ParentDaemon> {
  const state = options.state === undefined ? undefined : openStateFolder(options.state, undefined)
  try {
    const daemon = await serveParent(options, state && new FolderVolume(join(state.path, 'store')))
    let closing: Promise<void> | undefined
    return { ...daemon, close: () => (closing ??= daemon.close().finally(state?.release)) }
  } catch (error) {
    state?.release()
    throw error
  }
}

/** `host` stands in for that of every listener. */
export async function serveParent(
  options: ParentOptions,
  volume: Volume | undefined,
  host?: string,
): Promise<ParentDaemon> {
  const { listen = `vsock:${DEFAULT_PARENT_PORT}`, log: destination = standardError } = options
  const { log } = createLogger(destination, { level: options.logLevel, fields: { source: 'parent' } })
  const { isAllowed, resolve } = allowList(options.allow ?? [])
  const published = new Map(Object.entries(options.publish ?? {}).map(([name, text]) => [name, addressOf(text, name)]))
  const unused = new Set(published.keys())
  const metrics = new ParentMetrics()
  const ports = new Ports(
    (name, wanted) => {
      unused.delete(name)
      return published.get(name) ?? { ...wanted, host: host ?? wanted.host }
    },
    metrics,
    log,
  )
  // An enclave's line must not be able to steer a terminal, or to pass for two.
  const onLine = (line: string): unknown => destination.write(`${escapeControls(line)}\n`)
  const warnOfUnused = (): void => {
    if (unused.size > 0) log.warn(`The enclave has opened no listener named ${[...unused].join(' or ')} to publish`)
  }
  const onAttached = (): unknown => setTimeout(warnOfUnused, OPENING_MS).unref()
  const holder = lastHolder(options.state === undefined ? undefined : join(options.state, 'holder'))
  await holder.read()
  const services = new BusServices({ ports, volume, lastHolder: holder, metrics, log, resolve, onLine, onAttached })
  const connections = new EnclaveConnections({ services, ports, metrics, log, isAllowed })

  const opened: { close(): unknown }[] = [connections, ports]
  const close = async (): Promise<void> => {
    for (const each of opened) each.close()
    await services.settle()
    await volume?.close()
  }
  const onError = ({ message }: Error): void => log.error(`Could not accept a connection: ${message}`)
  try {
    const endpoints: { metrics?: string } = {}
    if (options.metrics !== undefined) {
      const server = monitoringServer(services, metrics, log)
      const budget = new ConnectionBudget(METRICS_CONNECTIONS)
      const onSocket = (socket: Socket): void => {
        budget.admit(socket, sourceOf(socket.remoteAddress))
        server.accept(socket)
      }
      const bound = await directTransport.listen('metrics', addressOf(options.metrics, 'metrics'), {
        onSocket,
        onError,
      })
      opened.push(bound, server)
      endpoints.metrics = `http://${formatAddress(bound.address)}`
    }
    if (options.heartbeat !== undefined) {
      opened.push(await listenForEnclave(options.heartbeat, (socket) => answerHeartbeat(socket, metrics), onError))
    }
    opened.push(await listenForEnclave(listen, (socket) => void connections.accept(socket), onError))
    return { listen, endpoints, close }
  } catch (error) {
    await close()
    throw error
  }
}

function answerHeartbeat(socket: Socket, metrics: ParentMetrics): void {
  socket
    .setTimeout(PARENT_LIMITS.openingMs, () => socket.destroy())
    .unref()
    .resume()
  socket.once('data', (bytes: Buffer) => {
    if (bytes[0] !== HEARTBEAT.byte) return void socket.destroy()
    metrics.heartbeats.inc()
    socket.end(Uint8Array.of(HEARTBEAT.byte), () => socket.destroy())
  })
}

function monitoringServer(services: BusServices, metrics: ParentMetrics, log: Logger): RouteServer {
  const scrape: Route = async () => {
    const enclave = await services.enclave?.call('metrics', null, SCRAPE_MS).catch(() => '')
    return {
      type: metrics.registry.contentType,
      body: `${await metrics.registry.metrics()}${escapeControls(enclave ?? '', '\n')}`,
    }
  }
  const health: Route = () => json({ ok: services.enclave !== undefined }, services.enclave ? 200 : 503)
  const routes = new Map([
    ['GET /metrics', scrape],
    ['GET /health', health],
  ])
  return new RouteServer(routes, (error) => log.error(`A request failed: ${messageOf(error)}`))
}
