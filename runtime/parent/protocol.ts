// What an enclave and its parent say to each other. docs/parent.md describes it. Neither trusts the other's frames.
import { isIP } from 'node:net'
import * as z from 'zod'
import type { Target } from '../bus/client.js'
import { checkedBy } from '../bus/typed-channel.js'

export const PARENT_FORMAT = 1
export const DEFAULT_PARENT_PORT = 7900
/** Nitro's launcher waits for this byte on this port, and sends it back. */
export const HEARTBEAT = { port: 9000, byte: 0xb7 } as const

export const PARENT_LIMITS = {
  /** A connection's first frame, and the answer to it. */
  openingBytes: 4096,
  openingMs: 5000,
  /** How long an inbound connection waits for the enclave to fetch it. */
  ticketMs: 10_000,
  /** One read or write of a store file. */
  pieceBytes: 2 ** 20,
  listeners: 1024,
  connections: 4096,
  openings: 256,
} as const

const offset = z.int().nonnegative()
const bytes = z.custom<Uint8Array>(
  (value) => value instanceof Uint8Array && value.length <= PARENT_LIMITS.pieceBytes,
  `must be at most ${PARENT_LIMITS.pieceBytes} bytes`,
)
const name = z.string().regex(/^[A-Za-z][\w.-]{0,127}$/, 'is not a plain name')
const address = z.object({ host: z.string().regex(/^[\w.:-]{1,253}$/), port: z.int().min(0).max(65535) })
const place = z.string().max(4096)
const ticket = z.string().max(64)
const nothing = z.unknown()

const service = <Request, Reply>(port: number, request: z.ZodType<Request>, reply: z.ZodType<Reply>) => ({
  port,
  request,
  reply,
})

/** The first frame of a connection is a call to one of these. After `bus` come frames, and after the others raw bytes. */
export const OPENINGS = {
  bus: service(1, z.object({ format: z.number() }), nothing),
  connect: service(2, z.string().max(2048), nothing),
  accept: service(3, ticket, nothing),
}

/** On the bus, the parent's services. All from `listen` on need a `claim` first. */
const PARENT_SERVICES = {
  log: service(10, z.array(z.string()), nothing),
  /** Unix milliseconds. */
  time: service(11, nothing, z.number().min(0).max(8e12)),
  claim: service(12, z.object({ session: z.string().max(64), resumes: z.boolean() }), nothing),
  listen: service(20, z.object({ listener: z.string().max(256), address }), address),
  unlisten: service(21, z.string(), nothing),
  /** The addresses of a name that the parent allows, which it then allows too. */
  resolve: service(22, address, z.array(z.string().refine((host) => isIP(host) !== 0)).max(1024)),
  list: service(30, nothing, z.array(z.string())),
  create: service(31, z.object({ name, bytes }), nothing),
  read: service(32, z.object({ name, offset, length: offset.max(PARENT_LIMITS.pieceBytes) }), bytes),
  write: service(33, z.object({ name, offset, bytes }), nothing),
  truncate: service(34, z.object({ name, size: offset }), nothing),
  rename: service(35, z.object({ from: name, to: name }), nothing),
  remove: service(36, name, nothing),
  /** Takes whether the files' key is lost. */
  setAside: service(37, z.boolean().nullish(), place.nullable()),
  findAside: service(38, z.object({ name, length: offset.max(1024) }), z.array(z.object({ set: place, start: bytes }))),
  takeBack: service(39, place, nothing),
}

/** And the enclave's. */
const ENCLAVE_SERVICES = {
  ping: service(40, nothing, nothing),
  incoming: service(
    41,
    z.object({ listener: z.string(), ticket, from: address.refine(({ host }) => isIP(host) !== 0) }),
    nothing,
  ),
  metrics: service(42, nothing, z.string()),
}

const SERVICES = { ...OPENINGS, ...PARENT_SERVICES, ...ENCLAVE_SERVICES }
export const PARENT_PROTOCOL = { services: SERVICES, code: 'PARENT_PROTOCOL' }

export type ServiceName = keyof typeof SERVICES
export type RequestOf<Name extends ServiceName> = z.output<(typeof SERVICES)[Name]['request']>
export type ReplyOf<Name extends ServiceName> = z.output<(typeof SERVICES)[Name]['reply']>

/** The connection itself says who is at the other end, so the context is not used. */
export function targetOf(service: ServiceName): Target {
  return { context: 0, port: SERVICES[service].port, name: service }
}

export function checked<Name extends ServiceName, Part extends 'request' | 'reply'>(
  service: Name,
  part: Part,
  input: unknown,
): z.output<(typeof SERVICES)[Name][Part]> {
  return checkedBy<typeof SERVICES, Name, Part>(PARENT_PROTOCOL, service, part, input)
}
