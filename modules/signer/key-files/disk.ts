import { createReadStream, statSync } from 'node:fs'
import { readdir } from 'node:fs/promises'
import { join } from 'node:path'
import { CodedError, codeOf, fieldOf, readBounded } from 'redoubt/module'
import { LIMITS } from '../limits.js'

const REASONS: Readonly<Record<string, string>> = {
  ENOENT: 'it does not exist',
  EISDIR: 'it is a folder',
  ENOTDIR: 'it is not a folder',
  EACCES: 'permission is denied',
}

function unreadable(what: string, path: string, error: unknown): CodedError {
  const { code = '', message } = error as NodeJS.ErrnoException
  return new CodedError('FILE_UNREADABLE', `Cannot read the ${what} ${path}: ${REASONS[code] ?? message}.`)
}

export function invalidFile(path: string, problem: string): CodedError {
  return new CodedError('FILE_INVALID', `${path} ${problem}.`)
}

/** Follows links, which is how Kubernetes mounts secrets. */
export function isFolder(path: string): boolean {
  try {
    return statSync(path).isDirectory()
  } catch {
    return false
  }
}

/** The paths in a folder, in order, without hidden ones. */
export async function listFolder(folder: string, what: string): Promise<string[]> {
  const names = await readdir(folder).catch((error: unknown) => Promise.reject(unreadable(what, folder, error)))
  return names
    .filter((name) => !name.startsWith('.'))
    .sort()
    .map((name) => join(folder, name))
}

/** Text as editors and shells save it, without its byte-order mark and final line ends. */
export async function readText(path: string, what: string): Promise<string> {
  const file = createReadStream(path)
  const bytes = await readBounded(file, { maxBytes: LIMITS.keyFileBytes }).catch((error: unknown) => {
    file.destroy()
    if (codeOf(error) !== 'BODY_TOO_LARGE') throw unreadable(what, path, error)
    throw new CodedError('FILE_TOO_LARGE', `The ${what} ${path} is over the limit of ${LIMITS.keyFileBytes} bytes.`)
  })
  const encoding = { fffe: 'utf-16le', feff: 'utf-16be' }[bytes.toString('hex', 0, 2)] ?? 'utf-8'
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/(?<![\r\n])[\r\n]+$/, '')
  } catch {
    throw invalidFile(path, 'is neither UTF-8 nor UTF-16 text. Save it as UTF-8')
  }
}

/** The error leaves out the parser's message, which would quote a file that may be secret. */
export async function readJson(path: string, what: string): Promise<unknown> {
  const text = await readText(path, what)
  try {
    return JSON.parse(text)
  } catch {
    throw invalidFile(path, `is not JSON, as a ${what} must be`)
  }
}

export function isKeystore(value: unknown): boolean {
  return typeof fieldOf(value, 'crypto') === 'object'
}

export async function readKeystore(path: string): Promise<unknown> {
  const keystore = await readJson(path, 'keystore')
  if (!isKeystore(keystore)) throw invalidFile(path, 'has no "crypto" field, so it is not an EIP-2335 keystore')
  return keystore
}
