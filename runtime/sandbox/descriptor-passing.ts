import { type Kernel, words } from './syscalls.js'

const AF_UNIX = 1
const SOCKET_TYPE = { stream: 1, packet: 5 } as const
const SOCK_CLOEXEC = 0o2000000
const SOL_SOCKET = 1
const SCM_RIGHTS = 1
/** These sockets are of the host's network, and a program that inherited one could aim it anywhere. */
const MSG_CMSG_CLOEXEC = 0x40000000
const MSG_DONTWAIT = 0x40
const MSG_NOSIGNAL = 0x4000
/** Offsets in a `struct cmsghdr` that carries one descriptor. */
const CONTROL = { length: 0, level: 8, type: 12, descriptor: 16, used: 20, size: 24 } as const

export function socketPair(kernel: Kernel, type: keyof typeof SOCKET_TYPE): [number, number] {
  const ends = Buffer.alloc(8)
  kernel.call('socketpair', AF_UNIX, SOCKET_TYPE[type] | SOCK_CLOEXEC, 0, ends)
  return [ends.readInt32LE(0), ends.readInt32LE(4)]
}

/** One message of a four-byte ticket and one descriptor, laid out once and used for every transfer. Never blocks. */
export class DescriptorChannel {
  readonly #kernel: Kernel
  readonly #channel: number
  readonly #ticket = Buffer.alloc(4)
  readonly #control = Buffer.alloc(CONTROL.size)
  readonly #vector: Buffer

  constructor(kernel: Kernel, channel: number) {
    this.#kernel = kernel
    this.#channel = channel
    this.#vector = words(kernel.addressOf(this.#ticket), this.#ticket.length)
  }

  send(ticket: number, descriptor: number): void {
    this.#ticket.writeUInt32LE(ticket)
    this.#control.writeUInt32LE(CONTROL.used, CONTROL.length)
    this.#control.writeInt32LE(SOL_SOCKET, CONTROL.level)
    this.#control.writeInt32LE(SCM_RIGHTS, CONTROL.type)
    this.#control.writeInt32LE(descriptor, CONTROL.descriptor)
    this.#kernel.call('sendmsg', this.#channel, this.#header(), MSG_DONTWAIT | MSG_NOSIGNAL)
  }

  /** The descriptor is missing when this process has no room for another. */
  receive(): { ticket: number; descriptor: number | undefined } {
    this.#control.fill(0)
    if (this.#kernel.call('recvmsg', this.#channel, this.#header(), MSG_DONTWAIT | MSG_CMSG_CLOEXEC) === 0) {
      throw new Error('The host has closed the socket channel.')
    }
    const arrived = this.#control.readUInt32LE(CONTROL.length) === CONTROL.used
    return {
      ticket: this.#ticket.readUInt32LE(),
      descriptor: arrived ? this.#control.readInt32LE(CONTROL.descriptor) : undefined,
    }
  }

  /** `struct msghdr`, with no address. */
  #header(): Buffer {
    const { addressOf } = this.#kernel
    return words(0, 0, addressOf(this.#vector), 1, addressOf(this.#control), CONTROL.size, 0)
  }
}
