import type { Attachments } from '../../attestation/evidence.js'
import type { StatementProof } from '../../attestation/statements.js'
import { CodedError } from '../../base/coded-error.js'
import type { BusClient, Target } from '../bus/client.js'
import { FIRST_MODULE_CONTEXT, HOST_CONTEXT, HOST_PORTS, type StartRequest } from '../bus/protocol.js'
import type { BusServer, Incoming } from '../bus/server.js'
import type { Attestation, Bus, Call, CallOptions, Context, ModuleDefinition, StreamOptions } from '../module/index.js'
import { servicesOf } from './contract.js'

/** The usual one would load node:crypto into every module. */
const hexOf = (bytes: Uint8Array): `0x${string}` => `0x${Buffer.from(bytes).toString('hex')}`

export type CallHost = <Reply>(service: keyof typeof HOST_PORTS, request: unknown) => Promise<Reply>

/** The host bounds its own work, and a write or a socket given up on half-way would be neither done nor undone. */
export function hostCaller(client: BusClient): CallHost {
  return <Reply>(service: keyof typeof HOST_PORTS, request: unknown) =>
    client.call({ context: HOST_CONTEXT, port: HOST_PORTS[service], name: 'The host' }, request, {
      timeoutMs: Infinity,
    }) as Promise<Reply>
}

export function createBus(client: BusClient, { name, routes }: StartRequest): Bus {
  const targets = new Map<string, Target>(routes.map((route) => [route.name, route]))
  const notGranted = (service: string): CodedError =>
    new CodedError('CALL_NOT_GRANTED', `${name} may not call ${service}. Add it to calls in [modules.${name}].`)
  return {
    call<Reply>(service: string, request?: unknown, options?: CallOptions) {
      const target = targets.get(service)
      return target ? (client.call(target, request, options) as Promise<Reply>) : Promise.reject(notGranted(service))
    },
    async *stream<Item>(service: string, request?: unknown, options?: StreamOptions) {
      const target = targets.get(service)
      if (!target) throw notGranted(service)
      yield* client.stream(target, request, options) as AsyncIterable<Item>
    },
  }
}

class ServiceCall implements Call<unknown> {
  readonly caller: string
  readonly deadline: number
  readonly isStream: boolean
  readonly context: Context<unknown>
  readonly #incoming: Incoming

  constructor(caller: string, incoming: Incoming, context: Context<unknown>) {
    this.caller = caller
    this.deadline = incoming.deadline
    this.isStream = incoming.isStream
    this.context = context
    this.#incoming = incoming
  }

  get signal(): AbortSignal {
    return this.#incoming.signal
  }
}

export function serveServices(
  server: BusServer,
  definition: ModuleDefinition<unknown>,
  context: Context<unknown>,
  { services, modules }: StartRequest,
): void {
  const handlers = servicesOf(definition)
  for (const { name, port } of services) {
    server.serve(port, (request, incoming) => {
      const caller = modules[incoming.from - FIRST_MODULE_CONTEXT]
      if (caller === undefined) throw new CodedError('CALL_NOT_GRANTED', 'Only modules call services.')
      return handlers[name]?.(request, new ServiceCall(caller, incoming, context))
    })
  }
}

export function createAttestation(callHost: CallHost, module: string): Attestation {
  const prove = async (binding: object): Promise<Omit<StatementProof, 'data'>> => {
    const evidence = hexOf(await callHost<Uint8Array>('attest', binding))
    return { format: 1, module, document: { ...(await callHost<Attachments>('attachments', undefined)), evidence } }
  }
  return {
    proveStatement: async (data) => ({ ...(await prove({ kind: 'statement', data })), data: hexOf(data) }),
    proveKey: async ({ algorithm, publicKey, challenge = new Uint8Array() }) => ({
      ...(await prove({ kind: 'key', algorithm, publicKey, challenge })),
      algorithm,
      publicKey: hexOf(publicKey),
      challenge: hexOf(challenge),
    }),
    seed: () => callHost('seed', undefined),
    statement: (data) => callHost('attest', { kind: 'statement', data }),
    flashtestation: (address, extendedData = new Uint8Array()) =>
      callHost('attest', { kind: 'flashtestation', address, extendedData }),
  }
}
