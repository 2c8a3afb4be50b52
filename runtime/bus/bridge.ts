import type { Socket } from 'node:net'
import { CodedError } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import type { Context, Service } from '../module/index.js'
import type { Endpoint } from './endpoint.js'
import { FIRST_SERVICE_PORT } from './protocol.js'
import { socketEndpoint } from './socket-endpoint.js'

/** What a bridged service gets. */
export type BridgedRequest = { readonly caller: string; readonly request: unknown }

export const portsOf = (names: readonly string[]): [name: string, port: number][] =>
  names.map((name, at) => [name, FIRST_SERVICE_PORT + at])

const msUntil = (deadline: number): number => deadline - Date.now()

const HEALTH_PORT = 1023

function changeHealth(health: Context['health'], request: unknown): void {
  const code = fieldOf(request, 'code')
  const message = fieldOf(request, 'message') ?? null
  if (typeof code !== 'string' || (message !== null && typeof message !== 'string')) {
    throw new CodedError(
      'REQUEST_INVALID',
      'Send { code, message } as text to report a problem, or { code } to clear it.',
    )
  }
  if (message === null) health.clear(code)
  else health.report(code, message)
}

/** Lets another process make a module's calls and answer its services, over a socket. docs/bus.md describes it. */
export class BusBridge {
  readonly services: Readonly<Record<string, Service<unknown>>>
  readonly #open = new Set<Endpoint>()

  constructor(services: readonly string[]) {
    const forward =
      (name: string, port: number): Service<unknown> =>
      (request, { caller, deadline, signal, isStream }) => {
        const [peer] = this.#open
        if (!peer) throw new CodedError('MODULE_UNAVAILABLE', `Nothing answers ${name} yet.`)
        const target = { context: 0, port, name }
        const bridged: BridgedRequest = { caller, request }
        const { client } = peer
        return isStream
          ? client.stream(target, bridged, { signal })
          : client.call(target, bridged, { signal, timeoutMs: msUntil(deadline) })
      }
    this.services = Object.fromEntries(portsOf(services).map(([name, port]) => [name, forward(name, port)]))
  }

  /** Any connection may call. The services go to the oldest one that is open. */
  attach(socket: Socket, { bus, grants, health, log }: Pick<Context, 'bus' | 'grants' | 'health' | 'log'>): void {
    const peer = socketEndpoint(socket, (error) => log.error('The bridged bus failed', { error }))
    peer.server.serve(HEALTH_PORT, (request) => changeHealth(health, request))
    for (const [name, port] of portsOf(grants.calls)) {
      peer.server.serve(port, (request, { isStream, signal, deadline }) =>
        isStream
          ? bus.stream(name, request, { signal })
          : bus.call(name, request, { signal, timeoutMs: msUntil(deadline) }),
      )
    }
    this.#open.add(peer)
    socket.once('close', () => this.#open.delete(peer))
  }
}
