import { closeSync, constants, mkdirSync, mkdtempSync, openSync, rmSync } from 'node:fs'
import { createRequire } from 'node:module'
import { tmpdir } from 'node:os'
import { join, resolve } from 'node:path'
import type Koffi from 'koffi'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'

/** Where an enclave keeps its store and the simulator's root. */
export type StateFolder = { readonly path: string; release(): void }

/** The flag with which `open` takes an exclusive lock, where it has one. */
const OPEN_LOCKED: Partial<Record<NodeJS.Platform, number>> = { darwin: 0x20 | constants.O_NONBLOCK, win32: 0x10000000 }
const LOCK_EXCLUSIVE_NOW = 2 | 4

/** Without `folder`, a temporary one that `release` removes. `addon` is the measured koffi binary, where there is one. */
export function openStateFolder(folder: string | undefined, addon: string | undefined): StateFolder {
  try {
    if (folder === undefined) {
      const path = mkdtempSync(join(tmpdir(), 'redoubt-state-'))
      return { path, release: () => rmSync(path, { recursive: true, force: true }) }
    }
    const path = resolve(folder)
    mkdirSync(path, { recursive: true, mode: 0o700 })
    const descriptor = lock(join(path, 'lock'), addon)
    return { path, release: () => closeSync(descriptor) }
  } catch (error) {
    if (codeOf(error) === 'EAGAIN' || codeOf(error) === 'EBUSY') {
      throw new CodedError('STATE_IN_USE', `Another enclave is using ${folder}. Give each its own state folder.`)
    }
    throw unusableState(folder, error)
  }
}

export function unusableState(folder: string | undefined, cause: unknown): CodedError {
  const reason = codeOf(cause) === 'EEXIST' ? `${folder} is a file.` : messageOf(cause)
  return new CodedError('STATE_UNUSABLE', `Cannot use the state folder: ${reason}`, { cause })
}

/** A lock that the kernel holds, so that it ends with the process, however that ends. */
function lock(file: string, addon = 'koffi'): number {
  const flag = OPEN_LOCKED[process.platform]
  const descriptor = openSync(file, constants.O_RDWR | constants.O_CREAT | (flag ?? 0), 0o600)
  if (flag !== undefined) return descriptor
  const koffi = createRequire(import.meta.url)(addon) as typeof Koffi
  if (koffi.load(null).func('int flock(int, int)')(descriptor, LOCK_EXCLUSIVE_NOW) === 0) return descriptor
  const errno = koffi.errno()
  closeSync(descriptor)
  throw new CodedError(
    errno === koffi.os.errno.EAGAIN ? 'EAGAIN' : 'ENOLCK',
    `${file} cannot be locked (errno ${errno})`,
  )
}
