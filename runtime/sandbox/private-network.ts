// A network namespace in which every address is this machine's, so that a granted one can be served where it is.
import { closeSync, writeFileSync } from 'node:fs'
import { CodedError } from '../../base/coded-error.js'
import { struct } from '../../base/struct.js'
import { errorName, type Kernel } from './syscalls.js'

/** rtnetlink(7) */
const HEADER = struct('nlmsghdr', { length: 'u32', type: 'u16', flags: 'u16', _: 8 })
const LINK = struct('ifinfomsg', { _: 4, device: 'u32', flags: 'u32', changed: 'u32' })
const ROUTE = struct('rtmsg', {
  family: 'u8',
  _prefixes: 3,
  table: 'u8',
  _protocol: 1,
  scope: 'u8',
  type: 'u8',
  _flags: 4,
  attributeLength: 'u16',
  attribute: 'u16',
  device: 'u32',
})

const NETLINK = { family: 16, raw: 3, setLink: 19, addRoute: 24, requestAckCreate: 0x405 } as const
const LOOPBACK = 1
const UP = 1
const FAMILY = { v4: 2, v6: 10 } as const
/** `ip route add local default dev lo` */
const ALL_LOCAL = { table: 255, scope: 254, type: 2, attributeLength: 8, attribute: 4, device: LOOPBACK } as const
const SETTINGS = { 'ipv4/ip_unprivileged_port_start': '0', 'ipv6/ip_nonlocal_bind': '1' } as const

/** For the calling thread's namespace, which has only its loopback device. */
export function furnishNetwork(kernel: Kernel): void {
  const socket = kernel.call('socket', NETLINK.family, NETLINK.raw, 0)
  const request = (type: number, body: Buffer): void => {
    const message = Buffer.concat([
      HEADER.write({ length: HEADER.size + body.length, type, flags: NETLINK.requestAckCreate }),
      body,
    ])
    const answer = Buffer.alloc(1024)
    kernel.call('write', socket, message, message.length)
    kernel.call('read', socket, answer, answer.length)
    const errno = -answer.readInt32LE(HEADER.size)
    if (errno !== 0) throw new CodedError(errorName(errno), `its network could not be set up (${errorName(errno)})`)
  }
  request(NETLINK.setLink, LINK.write({ device: LOOPBACK, flags: UP, changed: UP }))
  request(NETLINK.addRoute, ROUTE.write({ family: FAMILY.v4, ...ALL_LOCAL }))
  // Only a program that uses IPv6 or a port below 1024 misses these, and the error then names its address.
  for (const step of [
    () => request(NETLINK.addRoute, ROUTE.write({ family: FAMILY.v6, ...ALL_LOCAL })),
    ...Object.entries(SETTINGS).map(
      ([name, value]) =>
        () =>
          writeFileSync(`/proc/sys/net/${name}`, value),
    ),
  ]) {
    try {
      step()
    } catch {}
  }
  closeSync(socket)
}
