import { createReadStream } from 'node:fs'
import type { Readable } from 'node:stream'
import { readBounded } from './bounded-read.js'
import { CodedError, codeOf, messageOf } from './coded-error.js'

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
}

/** Reads a file that a user named, or standard input for `-`. `what` says in errors what the file is for. */
export async function readUserFile(path: string, what: string, maxBytes: number): Promise<Buffer> {
  let stream: Readable | undefined
  const tooLarge = (): CodedError =>
    new CodedError('FILE_TOO_LARGE', `The ${what} ${path} is larger than the limit of ${maxBytes} bytes.`)
  try {
    stream = path === '-' ? process.stdin : createReadStream(path)
    return await readBounded(stream, { maxBytes, tooLarge })
  } catch (error) {
    stream?.destroy()
    if (codeOf(error) === 'FILE_TOO_LARGE') throw error
    const reason = REASONS[codeOf(error) ?? ''] ?? messageOf(error)
    throw new CodedError('FILE_UNREADABLE', `Cannot read the ${what} ${path}: ${reason}.`, { cause: error })
  }
}
