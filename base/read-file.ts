import { createReadStream } from 'node:fs'
import { CodedError, codeOf, messageOf } from './coded-error.js'

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EISDIR: 'it is a folder',
  EACCES: 'permission is denied',
}

/** Reads a file that a user named, or standard input for `-`. `what` says in errors what the file is for. */
export async function readUserFile(path: string, what: string, maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = []
  let size = 0
  try {
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      size += chunk.length
      if (size > maxBytes) break
      chunks.push(chunk)
    }
  } catch (error) {
    const reason = REASONS[codeOf(error) ?? ''] ?? messageOf(error)
    throw new CodedError('FILE_UNREADABLE', `Cannot read the ${what} ${path}: ${reason}.`, { cause: error })
  }
  if (size > maxBytes) {
    throw new CodedError('FILE_TOO_LARGE', `The ${what} ${path} is larger than the limit of ${maxBytes} bytes.`)
  }
  return Buffer.concat(chunks)
}
