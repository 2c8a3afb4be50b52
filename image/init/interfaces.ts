// IPv4 addresses and routes, by ioctl (netdevice(7)).
import { closeSync } from 'node:fs'
import { addressBytes } from '../../attestation/tls/address.js'
import { codeOf } from '../../base/coded-error.js'
import { struct } from '../../base/struct.js'
import type { Kernel } from '../../runtime/sandbox/syscalls.js'

export type Route = { readonly to: string; readonly prefix: number; readonly via: string }
export type Addressing = {
  readonly address: string
  readonly prefix: number
  readonly routes: readonly Route[]
  readonly mtu: number | undefined
}

export const ANYWHERE = '0.0.0.0'

const REQUEST = struct('ifreq', { name: 16, value: 24 })
const SOCKET_ADDRESS = struct('sockaddr_in', { family: 'u16', port: 'u16', address: 4, _: 8 })
const ROUTE = struct('rtentry', { _: 8, to: 16, via: 16, mask: 16, flags: 'u16', _metric: 30, device: 8, _rest: 24 })
const IOCTL = { addRoute: 0x890b, flags: 0x8914, address: 0x8916, mask: 0x891c, mtu: 0x8922 } as const
const AF_INET = 2
const SOCK_DGRAM = 2
/** IFF_UP, with IFF_MULTICAST kept. */
const UP = 0x1001
const ROUTE_FLAG = { up: 1, gateway: 2 } as const

const socketAddress = (address: Buffer | undefined): Buffer => SOCKET_ADDRESS.write({ family: AF_INET, address })
const number = (value: number): Buffer => Buffer.from(Int32Array.of(value).buffer)
const maskOf = (prefix: number): Buffer => number(prefix === 0 ? 0 : -1 << (32 - prefix)).reverse()

function control(kernel: Kernel, request: keyof typeof IOCTL, argument: Buffer): void {
  const descriptor = kernel.call('socket', AF_INET, SOCK_DGRAM, 0)
  try {
    kernel.call('ioctl', descriptor, IOCTL[request], argument)
  } finally {
    closeSync(descriptor)
  }
}

export function raise(kernel: Kernel, name: string): void {
  control(kernel, 'flags', REQUEST.write({ name, value: number(UP) }))
}

export function configure(kernel: Kernel, name: string, { address, prefix, routes, mtu }: Addressing): void {
  const set = (request: keyof typeof IOCTL, value: Buffer): void =>
    control(kernel, request, REQUEST.write({ name, value }))
  if (mtu !== undefined) set('mtu', number(mtu))
  // Taking the former address away takes its routes too.
  set('address', socketAddress(addressBytes(ANYWHERE)))
  set('address', socketAddress(addressBytes(address)))
  set('mask', socketAddress(maskOf(prefix)))

  const device = Buffer.alloc(16)
  device.write(name)
  const add = ({ to, prefix: length, via }: Route): void => {
    const flags = ROUTE_FLAG.up | (via === ANYWHERE ? 0 : ROUTE_FLAG.gateway)
    const target = socketAddress(addressBytes(to))
    const gateway = socketAddress(addressBytes(via))
    const mask = socketAddress(maskOf(length))
    const pointer = Buffer.from(BigUint64Array.of(kernel.addressOf(device)).buffer)
    try {
      control(kernel, 'addRoute', ROUTE.write({ to: target, via: gateway, mask, flags, device: pointer }))
    } catch (error) {
      if (codeOf(error) !== 'EEXIST') throw error
    }
  }
  // A gateway may lie outside the subnet: GCP's always does.
  for (const { via } of routes) if (via !== ANYWHERE) add({ to: via, prefix: 32, via: ANYWHERE })
  for (const route of routes) add(route)
}
