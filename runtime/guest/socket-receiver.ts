import { once } from 'node:events'
import { Socket } from 'node:net'
import { join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { DESCRIPTORS } from '../bus/protocol.js'
import { DescriptorChannel } from '../sandbox/descriptor-passing.js'
import { GUEST_FILES } from '../sandbox/launch-plan.js'
import { loadKernel } from '../sandbox/syscalls.js'

export type SocketReceiver = {
  /** Turns a ticket from the bus into the socket that the host sent beside it. */
  socket(ticket: number): Promise<Socket>
  /** The same, bare. Only in the sandbox. */
  descriptor?(ticket: number): number
}

export function socketReceiver(runtimeFolder: string): SocketReceiver {
  return process.channel ? { socket: overNodeChannel() } : overDescriptorChannel(runtimeFolder)
}

/** The host sends the descriptor before the ticket, so it is always there to be read. */
function overDescriptorChannel(runtimeFolder: string): SocketReceiver {
  const arrived = new Map<number, number | undefined>()
  let channel: DescriptorChannel | undefined
  const descriptor = (ticket: number): number => {
    channel ??= new DescriptorChannel(loadKernel(join(runtimeFolder, GUEST_FILES.addon)), DESCRIPTORS.sockets)
    while (!arrived.has(ticket)) {
      const message = channel.receive()
      arrived.set(message.ticket, message.descriptor)
    }
    const fd = arrived.get(ticket)
    arrived.delete(ticket)
    if (fd === undefined) throw new CodedError('EMFILE', 'This module has reached its limit of open sockets and files.')
    return fd
  }
  return {
    descriptor,
    socket: async (ticket) => new Socket({ fd: descriptor(ticket), readable: true, writable: true }),
  }
}

/** Without a sandbox. Here the socket can come after its ticket. */
function overNodeChannel(): (ticket: number) => Promise<Socket> {
  const arrived = new Map<unknown, Socket | undefined>()
  process.setMaxListeners(0).on('message', (ticket, socket) => arrived.set(ticket, socket as Socket | undefined))
  return async (ticket) => {
    while (!arrived.has(ticket)) await once(process, 'message')
    const socket = arrived.get(ticket)
    arrived.delete(ticket)
    if (!socket) throw new CodedError('ECONNRESET', 'The connection closed before it reached the module.')
    return socket
  }
}
