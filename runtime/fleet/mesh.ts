// The links that are up.
import { once, setMaxListeners } from 'node:events'
import type { Socket } from 'node:net'
import { setTimeout as sleep } from 'node:timers/promises'
import { messageOf } from '../../base/coded-error.js'
import type { Boot } from '../host/boot.js'
import type { Supervisor } from '../host/supervision/supervisor.js'
import { discover } from './discovery.js'
import { Link, type Opened } from './link.js'
import { ModuleLinks } from './module-links.js'
import type { PeerConnector } from './peer-connector.js'
import { FLEET_LIMITS, type FleetStatus } from './protocol.js'

const PING_MS = 500

export class Mesh {
  readonly links = new Set<Link>()
  readonly #boot: Boot
  readonly #connector: PeerConnector
  readonly #modules: ModuleLinks
  readonly #onLink: (link: Link) => void
  readonly #closing = new AbortController()

  constructor(boot: Boot, connector: PeerConnector, supervisor: Supervisor, onLink: (link: Link) => void) {
    setMaxListeners(0, this.#closing.signal)
    this.#boot = boot
    this.#connector = connector
    this.#modules = new ModuleLinks(connector, supervisor)
    this.#onLink = onLink
  }

  get peers(): FleetStatus['peers'] {
    const byId = new Map([...this.links].map(({ peer: { id }, workloadId }) => [id, { id, workloadId }]))
    return [...byId.values()]
  }

  seek(peers: readonly string[]): void {
    const { signal } = this.#closing
    discover(this.#boot, peers, async (address) => this.#hold(await this.#connector.dial(address, signal)), signal)
  }

  accept(socket: Socket): void {
    this.#connector.accept(socket).then(
      ({ module, ...opened }) => (module === undefined ? void this.#hold(opened) : this.#modules.take(opened, module)),
      (error: unknown) => this.#boot.log.debug(`A peer said no hello: ${messageOf(error)}`),
    )
  }

  close(): void {
    this.#closing.abort()
    for (const link of this.links) link.close()
  }

  /** Resolves when the link has ended. */
  async #hold(opened: Opened): Promise<'self' | undefined> {
    const { id, socket, attestation } = opened
    const { log } = this.#boot
    if (id === this.#connector.id || this.#closing.signal.aborted) {
      socket.end().resume()
      return 'self'
    }
    const link = new Link(opened, (error) => log.error({ peer: id }, `A peer's call failed: ${messageOf(error)}`))
    const isOnly = (): boolean => ![...this.links].some((other) => other !== link && other.peer.id === id)
    if (isOnly()) log.info({ peer: id, workloadId: attestation.workloadId }, 'A peer has joined')
    this.links.add(link)
    link.serve('ping', () => this.#modules.ready)
    this.#onLink(link)
    const cause = await this.#watch(link).catch((error: unknown) =>
      link.ended.aborted ? 'it hung up' : messageOf(error),
    )
    link.close()
    if (!link.ended.aborted) await once(link.ended, 'abort')
    this.links.delete(link)
    if (!isOnly()) return undefined
    this.#modules.drop(id)
    if (!this.#closing.signal.aborted) log.warn({ peer: id, cause }, 'A peer has gone')
    return undefined
  }

  async #watch(link: Link): Promise<never> {
    const { id, address } = link.peer
    for (; ; await sleep(PING_MS, undefined, { signal: link.ended })) {
      const theirs = await link.call('ping', null, FLEET_LIMITS.silenceMs)
      const isCalledToo = [...this.links].some(({ peer }) => peer.id === id && peer.address === undefined)
      if (address !== undefined && (this.#connector.id < id || !isCalledToo))
        this.#modules.dial(id, address, theirs, link.ended)
    }
  }
}
