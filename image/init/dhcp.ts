// A packet socket, because a server may answer to the address that it offers, which the kernel would drop.
import { randomBytes } from 'node:crypto'
import { closeSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../base/coded-error.js'
import { struct } from '../../base/struct.js'
import { type Kernel, words } from '../../runtime/sandbox/syscalls.js'
import { readText } from './checks.js'
import { CLIENT_PORT, type Lease, readReply, TYPE, UDP_PROTOCOL, writeRequest } from './dhcp-messages.js'

/** packet(7) */
const LINK_ADDRESS = struct('sockaddr_ll', {
  family: 'u16',
  protocol: 2,
  device: 'u32',
  _: 3,
  length: 'u8',
  address: 8,
})
const INSTRUCTION = struct('sock_filter', { code: 'u16', ifTrue: 'u8', ifFalse: 'u8', value: 'u32' })
const AF_PACKET = 17
const DATAGRAM = 2 | 0o4000 | 0o2000000 // SOCK_DGRAM, SOCK_NONBLOCK and SOCK_CLOEXEC
const SOL_SOCKET = 1
const SO_ATTACH_FILTER = 26
const ANSWER_MS = 3000
const POLL_MS = 10

/** Lets through only UDP to the client's port, so that a busy machine's traffic cannot push the answer out. */
const FILTER = Buffer.concat(
  [
    { code: 0x30, value: 9 }, // load the protocol
    { code: 0x15, ifFalse: 4, value: UDP_PROTOCOL },
    { code: 0xb1 }, // X is the IP header's length
    { code: 0x48, value: 2 }, // load the port at X + 2
    { code: 0x15, ifFalse: 1, value: CLIENT_PORT },
    { code: 0x06, value: 0xffff }, // keep
    { code: 0x06 }, // drop
  ].map(INSTRUCTION.write),
)

/** One try at a lease. A renewal is the same exchange, asking for the address that the machine has. */
export async function requestLease(
  kernel: Kernel,
  device: string,
  wanted: string | undefined,
): Promise<Lease | undefined> {
  const hardware = Buffer.from(readText(`/sys/class/net/${device}/address`)?.replaceAll(':', '') ?? '', 'hex')
  const exchange = { id: randomBytes(4), hardware }
  const everyone = LINK_ADDRESS.write({
    family: AF_PACKET,
    protocol: Uint8Array.of(0x08, 0x00),
    device: Number(readText(`/sys/class/net/${device}/ifindex`)),
    length: 6,
    address: Buffer.alloc(6, 0xff),
  })
  const socket = kernel.call('socket', AF_PACKET, DATAGRAM, 0)
  const packet = Buffer.alloc(2048)
  const receive = (): Buffer | undefined => {
    try {
      return packet.subarray(0, kernel.call('recvfrom', socket, packet, packet.length))
    } catch (error) {
      if (codeOf(error) === 'EAGAIN') return undefined
      throw error
    }
  }
  const ask = async (request: Buffer, answer: number): Promise<Lease | undefined> => {
    kernel.call('sendto', socket, request, request.length, 0, everyone, everyone.length)
    for (const deadline = performance.now() + ANSWER_MS; performance.now() < deadline; await sleep(POLL_MS)) {
      const reply = readReply(receive() ?? Buffer.alloc(0), exchange)
      if (reply?.type === answer) return reply.lease
      if (reply?.type === TYPE.nak) break
    }
    return undefined
  }
  try {
    const program = words(FILTER.length / INSTRUCTION.size, kernel.addressOf(FILTER))
    kernel.call('setsockopt', socket, SOL_SOCKET, SO_ATTACH_FILTER, program, program.length)
    kernel.call('bind', socket, everyone, everyone.length)
    const offer = await ask(writeRequest(TYPE.discover, exchange, wanted), TYPE.offer)
    return offer && (await ask(writeRequest(TYPE.request, exchange, offer.address, offer.server), TYPE.ack))
  } finally {
    closeSync(socket)
  }
}
