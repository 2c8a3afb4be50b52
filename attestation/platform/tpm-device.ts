// A TPM's device file: one write is a command, and the reads after it are its response.
import { constants } from 'node:fs'
import { type FileHandle, open } from 'node:fs/promises'
import { setTimeout as sleep } from 'node:timers/promises'
import { codeOf } from '../../base/coded-error.js'
import { Malformed } from '../../base/malformed.js'

export const HEADER_BYTES = 10
/** The kernel's buffer. */
const MAX_RESPONSE_BYTES = 4096
/** Past the deadline, a command under way may still finish. An emulator would hand its response to the next one. */
const GRACE_MS = 1000

/** Sends one command and gives its whole response. */
export type Exchange = (command: Buffer) => Promise<Buffer>

/** Holds the device open while `use` runs. Once `signal` aborts, no more commands are sent. */
export async function withTpm<T>(path: string, signal: AbortSignal, use: (tpm: Exchange) => Promise<T>): Promise<T> {
  signal.throwIfAborted()
  // Non-blocking, so that waiting for a response can be given up.
  const file = await open(path, constants.O_RDWR | constants.O_NONBLOCK | constants.O_NOCTTY)
  try {
    // A mistyped path must not have commands written over its content.
    if (!(await file.stat()).isCharacterDevice()) throw new Malformed(`${path} is not a device`)
    return await use(async (command) => {
      signal.throwIfAborted()
      await file.write(command)
      return readResponse(file, signal)
    })
  } finally {
    await file.close()
  }
}

async function readResponse(file: FileHandle, signal: AbortSignal): Promise<Buffer> {
  const buffer = Buffer.alloc(MAX_RESPONSE_BYTES)
  let giveUpAt = Number.POSITIVE_INFINITY
  for (let length = 0, waits = 0; ; ) {
    if (performance.now() > giveUpAt) signal.throwIfAborted()
    if (signal.aborted) giveUpAt = Math.min(giveUpAt, performance.now() + GRACE_MS)
    const count = await readAvailable(file, buffer.subarray(length))
    if (count === 0) await sleep(Math.min(++waits, 20))
    length += count
    if (length < HEADER_BYTES) continue
    const size = buffer.readUInt32BE(2)
    if (size < length || size > buffer.length) throw new Malformed(`a response claims ${size} bytes and has ${length}`)
    if (size === length) return buffer.subarray(0, size)
  }
}

async function readAvailable(file: FileHandle, buffer: Buffer): Promise<number> {
  try {
    return (await file.read(buffer, 0, buffer.length, null)).bytesRead
  } catch (error) {
    if (codeOf(error) === 'EAGAIN') return 0
    throw error
  }
}
