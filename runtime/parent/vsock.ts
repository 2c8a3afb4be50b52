// AF_VSOCK streams as plain net.Socket objects. Node has no such family, so the descriptors come from system calls.
import { closeSync } from 'node:fs'
import { type Server, Socket, type SocketConstructorOpts } from 'node:net'
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { installedAddon } from '../sandbox/koffi-binary.js'
import { errorName, type Kernel, loadKernel } from '../sandbox/syscalls.js'

export const CID = { loopback: 1, host: 2, nitroParent: 3, any: 0xffffffff } as const

const AF_VSOCK = 40
const STREAM = 1 | 0o4000 | 0o2000000 // SOCK_STREAM, SOCK_NONBLOCK and SOCK_CLOEXEC
const SOL_SOCKET = 1
const SO_ERROR = 4
const POLLOUT = 4
const BACKLOG = 511
/** `struct sockaddr_vm` */
const ADDRESS = { family: 0, port: 4, cid: 8, size: 16 } as const

type Handle = { readonly fd: number; open(descriptor: number): number }

let loaded: Kernel | undefined

function kernel(): Kernel {
  const addon = loaded ? '' : installedAddon()
  if (addon === undefined) throw new CodedError('EAFNOSUPPORT', 'vsock needs Linux on x86-64, with koffi installed')
  loaded ??= loadKernel(addon)
  return loaded
}

function addressOf(cid: number, port: number): Buffer {
  const address = Buffer.alloc(ADDRESS.size)
  address.writeUInt16LE(AF_VSOCK, ADDRESS.family)
  address.writeUInt32LE(port, ADDRESS.port)
  address.writeUInt32LE(cid, ADDRESS.cid)
  return address
}

function lengthOf(buffer: Buffer): Buffer {
  return Buffer.from(Uint32Array.of(buffer.length).buffer)
}

/** Node refuses a descriptor of this family, but its handles take any stream. A server needs the TCP kind. */
function handleOn(descriptor: number, kind: 'Pipe' | 'TCP'): Handle {
  const { binding } = process as unknown as { binding(name: string): Record<typeof kind, new (type: number) => Handle> }
  const handle = new (binding(`${kind.toLowerCase()}_wrap`)[kind])(kind === 'TCP' ? 1 : 0)
  const result = handle.open(descriptor)
  if (result !== 0) throw new CodedError(errorName(-result), 'Node did not take the vsock descriptor')
  return handle
}

/** Closes the descriptor if `use` fails. */
async function withDescriptor<Result>(use: (descriptor: number) => Promise<Result> | Result): Promise<Result> {
  const descriptor = kernel().call('socket', AF_VSOCK, STREAM, 0)
  try {
    return await use(descriptor)
  } catch (error) {
    closeSync(descriptor)
    throw error
  }
}

/** The kernel gives up after two seconds. */
export function connectVsock(cid: number, port: number): Promise<Socket> {
  return withDescriptor(async (descriptor) => {
    try {
      kernel().call('connect', descriptor, addressOf(cid, port), ADDRESS.size)
    } catch (error) {
      if (codeOf(error) !== 'EINPROGRESS') throw error
      await connected(descriptor)
    }
    return new Socket({ handle: handleOn(descriptor, 'Pipe'), allowHalfOpen: true } as SocketConstructorOpts)
  })
}

/** Polls, since a blocking call would hold one of the few threads that the store needs too. */
async function connected(descriptor: number): Promise<void> {
  const poll = Buffer.from(Int32Array.of(descriptor, POLLOUT).buffer)
  for (let turn = 0; kernel().call('poll', poll, 1, 0) === 0; turn++) await (turn < 20 ? nextTurn() : sleep(2))
  const errno = Buffer.alloc(4)
  kernel().call('getsockopt', descriptor, SOL_SOCKET, SO_ERROR, errno, lengthOf(errno))
  if (errno.readInt32LE() === 0) return
  const code = errorName(errno.readInt32LE())
  throw new CodedError(code, `connect failed with ${code}`)
}

export function listenVsock(server: Server, port: number): Promise<Server> {
  return withDescriptor((descriptor) => {
    kernel().call('bind', descriptor, addressOf(CID.any, port), ADDRESS.size)
    kernel().call('listen', descriptor, BACKLOG)
    return server.listen(handleOn(descriptor, 'TCP'), BACKLOG)
  })
}

/** The context ID at the other end of an accepted connection. */
export function peerCid(socket: Socket): number {
  const address = Buffer.alloc(ADDRESS.size)
  kernel().call('getpeername', (socket as unknown as { _handle: Handle })._handle.fd, address, lengthOf(address))
  return address.readUInt32LE(ADDRESS.cid)
}
