// Linux's NSM driver: one ioctl, whose argument is two iovecs, for the request and for the reply.
import { open } from 'node:fs/promises'
import { getSystemErrorName } from 'node:util'
import { CodedError } from '../../base/coded-error.js'

/** Sends one CBOR request and gives the CBOR reply. Failures carry the system's error name as `code`. */
export type NsmTransport = (request: Uint8Array) => Promise<Uint8Array>

/** The kernel reads and fills `argument`, and the memory that it points to. */
export type Ioctl = (fd: number, request: number, argument: Buffer) => Promise<void>

const NSM_REQUEST = 0xc0200a00
const MAX_REQUEST_BYTES = 0x1000
const MAX_REPLY_BYTES = 0x3000

/** Offsets of the argument's 64-bit fields. */
const ARGUMENT = { requestAddress: 0, requestLength: 8, replyAddress: 16, replyLength: 24, size: 32 } as const

type Native = { readonly ioctl: Ioctl; addressOf(buffer: Buffer): bigint }

let native: Promise<Native> | undefined

async function loadNative(): Promise<Native> {
  const { default: koffi } = await import('koffi')
  const call = koffi.load(null).func('int ioctl(int fd, unsigned long request, void *argument)')
  return {
    addressOf: (buffer) => koffi.address(buffer),
    // On a worker thread, since the call waits for the hypervisor. koffi carries errno over to the callback.
    ioctl: (fd, request, argument) =>
      new Promise((resolve, reject) => {
        call.async(fd, request, argument, (error: unknown, result: number) => {
          if (error) return reject(error)
          if (result >= 0) return resolve()
          const code = getSystemErrorName(-koffi.errno())
          reject(new CodedError(code, `${code}: ioctl 0x${request.toString(16)}`))
        })
      }),
  }
}

/** The device at `path`. Native code is loaded only once it has been opened. */
export function deviceTransport(path: string, ioctl?: Ioctl): NsmTransport {
  return async (request) => {
    const file = await open(path, 'r+')
    try {
      native ??= loadNative()
      const system = await native
      return await exchange(file.fd, request, { ...system, ioctl: ioctl ?? system.ioctl })
    } finally {
      await file.close()
    }
  }
}

async function exchange(fd: number, request: Uint8Array, { ioctl, addressOf }: Native): Promise<Buffer> {
  // One allocation holds all three, so the addresses stay valid for as long as the argument is in use.
  const memory = Buffer.alloc(ARGUMENT.size + MAX_REQUEST_BYTES + MAX_REPLY_BYTES)
  const requestArea = memory.subarray(ARGUMENT.size, -MAX_REPLY_BYTES)
  const replyArea = memory.subarray(-MAX_REPLY_BYTES)
  requestArea.set(request)
  memory.writeBigUInt64LE(addressOf(requestArea), ARGUMENT.requestAddress)
  memory.writeBigUInt64LE(BigInt(request.length), ARGUMENT.requestLength)
  memory.writeBigUInt64LE(addressOf(replyArea), ARGUMENT.replyAddress)
  memory.writeBigUInt64LE(BigInt(MAX_REPLY_BYTES), ARGUMENT.replyLength)
  await ioctl(fd, NSM_REQUEST, memory)
  return replyArea.subarray(0, Number(memory.readBigUInt64LE(ARGUMENT.replyLength)))
}
