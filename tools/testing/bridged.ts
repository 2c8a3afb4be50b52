// A module of the enclave whose work is done in the test's process.
import { once } from 'node:events'
import { copyFile, mkdtemp, rm, writeFile } from 'node:fs/promises'
import { type AddressInfo, createServer, type Socket } from 'node:net'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { sortedSet } from '../../base/canonical-json.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { type BridgedRequest, portsOf } from '../../runtime/bus/bridge.js'
import type { Target } from '../../runtime/bus/client.js'
import type { Endpoint } from '../../runtime/bus/endpoint.js'
import { socketEndpoint } from '../../runtime/bus/socket-endpoint.js'
import type { Bus, CallOptions, StreamOptions } from '../../runtime/module/index.js'
import { BUILD_FOLDER } from '../../runtime/plan/build-folder.js'
import type { ModuleInput } from '../../runtime/plan/manifest/schema.js'
import { BUILT_FORMAT } from '../../runtime/plan/module-code.js'
import { BUILT_MARKER } from '../../runtime/plan/module-source.js'
import { MODULE_ENTRY } from '../../runtime/sandbox/launch-plan.js'

/** Returns a value, or an async iterable for a stream. An error's code and message reach the caller. */
export type StandInService = (
  request: never,
  call: { readonly caller: string; readonly signal: AbortSignal },
) => unknown
export type StandIn = Readonly<Record<string, StandInService>>

export type Bridged = { readonly entry: ModuleInput; readonly bus: Bus; close(): Promise<void> }

/** The bus passes on only errors with a code, and here there is nothing to hide. */
function withCode(error: unknown): unknown {
  return codeOf(error) ? error : new CodedError('SERVICE_FAILED', `The stand-in threw: ${messageOf(error)}`)
}

export async function openBridged(services: StandIn, calls: readonly string[]): Promise<Bridged> {
  const sockets: Socket[] = []
  let peer: Endpoint | undefined
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.push(socket.on('error', () => {}))
    peer = socketEndpoint(socket, (error) => process.emitWarning(`A stand-in failed: ${messageOf(error)}`))
    for (const [name, port] of portsOf(Object.keys(services))) {
      peer.server.serve(port, async (bridged, { signal }) => {
        const { request, caller } = bridged as BridgedRequest
        try {
          return await services[name]?.(request as never, { caller, signal })
        } catch (error) {
          throw withCode(error)
        }
      })
    }
  })
  const folder = await mkdtemp(join(tmpdir(), 'redoubt-stand-in-'))
  await copyFile(join(BUILD_FOLDER, 'bridge', MODULE_ENTRY), join(folder, MODULE_ENTRY))
  await writeFile(join(folder, 'services.json'), JSON.stringify(Object.keys(services)))
  await writeFile(join(folder, BUILT_MARKER), JSON.stringify({ format: BUILT_FORMAT }))
  await once(server.listen(0, '127.0.0.1'), 'listening')

  const ports = new Map(portsOf(sortedSet(calls)))
  const route = (name: string): [Endpoint['client'], Target] => {
    const port = ports.get(name)
    if (peer && port) return [peer.client, { context: 0, port, name }]
    throw new CodedError(
      'CALL_NOT_GRANTED',
      `The test may not call ${name}. Name it in the option \`serves\`, or pass \`contract\`.`,
    )
  }
  return {
    entry: { source: folder, calls: [...calls], connect: [`127.0.0.1:${(server.address() as AddressInfo).port}`] },
    bus: {
      async call<Reply>(service: string, request?: unknown, options?: CallOptions) {
        const [client, target] = route(service)
        return client.call(target, request, options) as Reply
      },
      async *stream<Item>(service: string, request?: unknown, options?: StreamOptions) {
        const [client, target] = route(service)
        yield* client.stream(target, request, options) as AsyncIterable<Item>
      },
    },
    async close() {
      server.close()
      for (const socket of sockets) socket.destroy()
      await rm(folder, { recursive: true, force: true })
    },
  }
}
