// DHCP (RFC 2131 and 2132) inside its own UDP and IP headers, since the machine has no address yet.
import { addressBytes } from '../../attestation/tls/address.js'
import { struct } from '../../base/struct.js'
import { type Addressing, ANYWHERE, type Route } from './interfaces.js'

const IP = struct(
  'the IP header',
  {
    version: 'u8',
    _service: 1,
    length: 'u16',
    _fragment: 4,
    hops: 'u8',
    protocol: 'u8',
    checksum: 'u16',
    from: 4,
    to: 4,
  },
  'BE',
)
const UDP = struct('the UDP header', { from: 'u16', to: 'u16', length: 'u16', checksum: 'u16' }, 'BE')
const MESSAGE = struct(
  'the DHCP message',
  {
    operation: 'u8',
    hardwareType: 'u8',
    hardwareLength: 'u8',
    hops: 'u8',
    id: 4,
    _flags: 8,
    yours: 4,
    _servers: 8,
    hardware: 16,
    _names: 192,
    cookie: 'u32',
  },
  'BE',
)

export const TYPE = { discover: 1, offer: 2, request: 3, ack: 5, nak: 6 } as const
export const CLIENT_PORT = 68
export const UDP_PROTOCOL = 17
const OPTION = {
  pad: 0,
  mask: 1,
  router: 3,
  dns: 6,
  mtu: 26,
  ntp: 42,
  wanted: 50,
  seconds: 51,
  type: 53,
  server: 54,
  list: 55,
  routes: 121,
  end: 255,
} as const
const ASKED = [OPTION.mask, OPTION.routes, OPTION.router, OPTION.dns, OPTION.mtu, OPTION.ntp]
const COOKIE = 0x63825363
/** Some relays drop anything shorter. */
const MIN_MESSAGE_BYTES = 300
const DEFAULT_SECONDS = 3600

export type Lease = Addressing & {
  readonly server: string | undefined
  readonly dns: readonly string[]
  readonly ntp: readonly string[]
  readonly seconds: number
}

export type Exchange = { readonly id: Buffer; readonly hardware: Buffer }

export function writeRequest(type: number, { id, hardware }: Exchange, wanted?: string, server?: string): Buffer {
  const option = (code: number, value: Iterable<number> | undefined): number[] =>
    value ? [code, [...value].length, ...value] : []
  const options = Buffer.from([
    ...option(OPTION.type, [type]),
    ...option(OPTION.wanted, addressBytes(wanted ?? '')),
    ...option(OPTION.server, addressBytes(server ?? '')),
    ...option(OPTION.list, ASKED),
    OPTION.end,
  ])
  const head = MESSAGE.write({
    operation: 1,
    hardwareType: 1,
    hardwareLength: hardware.length,
    id,
    hardware,
    cookie: COOKIE,
  })
  const length = UDP.size + MIN_MESSAGE_BYTES
  const ip = IP.write({
    version: 0x45,
    length: IP.size + length,
    hops: 64,
    protocol: UDP_PROTOCOL,
    to: Buffer.alloc(4, 0xff),
  })
  let sum = 0
  for (let at = 0; at < IP.size; at += 2) sum += ip.readUInt16BE(at)
  IP.update(ip, 0, { checksum: 0xffff - (sum % 0xffff || 0xffff) })
  return Buffer.concat([ip, UDP.write({ from: CLIENT_PORT, to: 67, length }), head, options], IP.size + length)
}

/** An option that comes in parts is joined (RFC 3396). */
function readOptions(bytes: Buffer): Map<number, Buffer> {
  const options = new Map<number, Buffer>()
  for (let at = 0; at < bytes.length && bytes[at] !== OPTION.end; ) {
    const code = bytes.readUInt8(at++)
    if (code === OPTION.pad) continue
    const end = at + 1 + (bytes[at] ?? 0)
    options.set(code, Buffer.concat([options.get(code) ?? Buffer.alloc(0), bytes.subarray(at + 1, end)]))
    at = end
  }
  return options
}

function addressesIn(bytes: Buffer = Buffer.alloc(0)): string[] {
  return Array.from({ length: Math.floor(bytes.length / 4) }, (_, at) => bytes.subarray(4 * at, 4 * at + 4).join('.'))
}

/** RFC 3442: a prefix length, as many bytes of the destination as that needs, and the router. */
function routesIn(bytes: Buffer): Route[] {
  const routes: Route[] = []
  for (let at = 0; at < bytes.length; at += 4) {
    const prefix = bytes.readUInt8(at++)
    const to = Buffer.concat([bytes.subarray(at, at + Math.ceil(prefix / 8))], 4).join('.')
    at += Math.ceil(prefix / 8)
    const [via] = addressesIn(bytes.subarray(at, at + 4))
    if (prefix > 32 || via === undefined) break
    routes.push({ to, prefix, via })
  }
  return routes
}

/** Undefined for anything but a sound answer in this exchange. */
export function readReply(packet: Buffer, { id, hardware }: Exchange): { type: number; lease: Lease } | undefined {
  const start = 4 * ((packet[0] ?? 0) & 0xf) + UDP.size
  if (packet.length < start + MESSAGE.size) return undefined
  const message = MESSAGE.read(packet, start)
  const isOurs = message.id.equals(id) && message.hardware.subarray(0, hardware.length).equals(hardware)
  if (message.operation !== 2 || message.cookie !== COOKIE || !isOurs) return undefined
  const options = readOptions(packet.subarray(start + MESSAGE.size))
  const numberIn = (code: number, size: number): number | undefined =>
    options.get(code)?.length === size ? options.get(code)?.readUIntBE(0, size) : undefined
  const type = numberIn(OPTION.type, 1) ?? 0
  const first = message.yours.readUInt8()
  if (type !== TYPE.nak && (first === 0 || first === 127 || first >= 224)) return undefined
  const classless = options.get(OPTION.routes)
  const mtu = numberIn(OPTION.mtu, 2)
  const lease: Lease = {
    address: message.yours.join('.'),
    prefix: Math.clz32(~(numberIn(OPTION.mask, 4) ?? 0xffffff00)),
    routes: classless
      ? routesIn(classless)
      : addressesIn(options.get(OPTION.router))
          .slice(0, 1)
          .map((via) => ({ to: ANYWHERE, prefix: 0, via })),
    mtu: mtu !== undefined && mtu >= 576 ? mtu : undefined,
    server: addressesIn(options.get(OPTION.server))[0],
    dns: addressesIn(options.get(OPTION.dns)).slice(0, 3),
    ntp: addressesIn(options.get(OPTION.ntp)).slice(0, 8),
    seconds: numberIn(OPTION.seconds, 4) ?? DEFAULT_SECONDS,
  }
  return { type, lease }
}
