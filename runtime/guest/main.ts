// The first code in a module's process. It connects the module to the bus and answers the host. It is a convenience,
// not a defence: the module shares this process, so the host and the kernel check everything again.

import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net'
import { dirname } from 'node:path'
import { CodedError, messageOf } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import { createEndpoint } from '../bus/endpoint.js'
import { FrameReader } from '../bus/frame.js'
import { FrameWriter } from '../bus/frame-writer.js'
import {
  type ConnectionOffer,
  DESCRIPTORS,
  GUEST_PORTS,
  HOST_CONTEXT,
  type ReloadRequest,
  type SecretDelivery,
  type StartRequest,
} from '../bus/protocol.js'
import type { Context, ModuleDefinition } from '../module/index.js'
import { MODULE_ENTRY } from '../sandbox/launch-plan.js'
import { createAttestation, createBus, hostCaller, serveServices } from './bus.js'
import { GuestClock } from './clock.js'
import { checkServices, loadDefinition, parseSettings } from './definition.js'
import { GuestHealth } from './health.js'
import { log } from './log.js'
import { createMetrics } from './metrics.js'
import { GuestNetwork } from './network.js'
import { GuestSecrets } from './secrets.js'
import { createStore } from './store.js'

const DRAIN_POLL_MS = 10
const READ_BYTES = 64 * 2 ** 10

const [guestFile = '', moduleFolder = ''] = process.argv.splice(1)
for (const name of Object.keys(process.env)) delete process.env[name]

const reader = new FrameReader()
// Reading into one buffer skips the stream machinery. Each chunk is copied out, as frames refer to it.
const onread: OnReadOpts = {
  buffer: new Uint8Array(READ_BYTES),
  callback(length, buffer) {
    const chunk = Buffer.allocUnsafe(length)
    chunk.set(new Uint8Array(buffer.buffer, 0, length))
    reader.push(chunk)
    for (let frame = reader.next(); frame; frame = reader.next()) receive(frame)
    return true
  },
}
const socket = new Socket({ fd: DESCRIPTORS.bus, onread } as SocketConstructorOpts)
const writer = new FrameWriter(socket)
const { client, server, receive } = createEndpoint(
  (frame) => writer.write(frame),
  (error) => log.error('A service failed', { error }),
)
socket.on('error', () => {}).on('close', () => process.exit(0))

// Node's own report would quote the whole line of the bundle, and spread over many log lines.
process.on('uncaughtException', (error) => {
  if (process.listenerCount('uncaughtException') > 1) return
  log.error(`Uncaught: ${explain(error)}`, { error })
  process.exit(1)
})

const callHost = hostCaller(client)
const clock = new GuestClock()
const health = new GuestHealth(callHost)
const secrets = new GuestSecrets(callHost)
const network = new GuestNetwork(callHost, dirname(guestFile))
const { metrics, collect } = createMetrics(dirname(guestFile))
let running: { definition: ModuleDefinition<unknown>; context: Context<unknown> } | undefined

async function start(request: StartRequest): Promise<void> {
  const { name, grants } = request
  clock.set(request.heldTime)
  // A warden has a network of its own.
  if (!grants.program) network.adaptNode()
  const definition = await loadDefinition(moduleFolder)
  checkServices(definition, request)
  const context: Context<unknown> = {
    name,
    settings: await parseSettings(definition, request.settings),
    grants,
    log,
    bus: createBus(client, request),
    network: network.forModule(grants),
    store: createStore(callHost),
    secrets: secrets.forModule(grants),
    attestation: createAttestation(callHost, name),
    clock: clock.forModule(),
    metrics,
    health: health.forModule(),
    requestReload: () => callHost('reload', undefined),
  }
  serveServices(server, definition, context, request)
  await definition.start(context)
  await health.sent()
  running = { definition, context }
}

/** False if the module has to be restarted to take them. */
async function reload({ settings, grants }: ReloadRequest): Promise<boolean> {
  if (!running?.definition.reload) return false
  const changes = { settings: await parseSettings(running.definition, settings), grants }
  await running.definition.reload({ ...running.context, ...changes })
  Object.assign(running.context, changes)
  return true
}

async function stop(): Promise<void> {
  while (network.closeIdle() > 0 || server.isServing((context) => context !== HOST_CONTEXT)) {
    await new Promise((resolve) => setTimeout(resolve, DRAIN_POLL_MS))
  }
  await running?.definition.stop?.(running.context)
}

/** An error's message, with its place in the module. */
function explain(error: unknown): string {
  const cause = fieldOf(error, 'cause') ?? error
  const isSelfExplaining = fieldOf(cause, 'code') && !fieldOf(cause, 'syscall')
  const frames = String(fieldOf(error, 'stack'))
    .split('\n')
    .filter((line) => /^\s+at /.test(line))
  const place = frames.map((line) => /[^\s(]+:\d+:\d+/.exec(line)?.[0]).find((each) => each?.includes(MODULE_ENTRY))
  return messageOf(error) + (place && !isSelfExplaining ? ` (at ${place})` : '')
}

/** Here the error's text is wanted even without a code: the host passes it on if the module may log. */
function withReason<Request>(step: (request: Request) => Promise<unknown>): (request: unknown) => Promise<unknown> {
  return (request) =>
    step(request as Request).catch((error: unknown) => {
      if (error instanceof Error && !('code' in error)) log.error(error.message, { error })
      throw new CodedError('MODULE_FAILED', explain(error))
    })
}

server.serve(GUEST_PORTS.start, withReason(start))
server.serve(GUEST_PORTS.reload, withReason(reload))
server.serve(GUEST_PORTS.stop, withReason(stop))
server.serve(
  GUEST_PORTS.secret,
  withReason((delivery: SecretDelivery) => secrets.deliver(delivery)),
)
server.serve(GUEST_PORTS.clock, (time) => clock.set(time as number))
server.serve(GUEST_PORTS.ping, () => undefined)
server.serve(GUEST_PORTS.connection, (offer) => network.accept(offer as ConnectionOffer))
server.serve(GUEST_PORTS.metrics, collect)
