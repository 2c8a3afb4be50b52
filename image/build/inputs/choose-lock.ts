import { existsSync } from 'node:fs'
import { dirname, relative, resolve } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { writeWhole } from '../../../runtime/store/durable-file.js'
import { hashOf, type InputOptions } from './cache.js'
import { currentLock } from './current-lock.js'
import { MAX_INPUT_BYTES } from './download.js'
import { formatLock, type Lock, type Pin, ROLES, readLock, withPaths } from './lock.js'

/** Files that take the place of pinned inputs. */
export type OwnInputs = {
  /** A bzImage, or a Debian package that holds one with its configuration and modules. */
  readonly kernel?: string | undefined
  /** `<kernel>.config` unless given. */
  readonly kernelConfig?: string | undefined
  readonly kernelModules?: readonly string[] | undefined
  readonly stub?: string | undefined
}

async function pinFile(path: string, what: string): Promise<Pin> {
  return { source: 'file', path: resolve(path), hash: hashOf(await readUserFile(path, what, MAX_INPUT_BYTES)) }
}

export async function withOwnInputs(lock: Lock, own: OwnInputs): Promise<Lock> {
  const { kernel, kernelModules = [], stub } = own
  if (kernel === undefined && (own.kernelConfig !== undefined || kernelModules.length > 0)) {
    throw new CodedError(
      'OPTION_INVALID',
      "A kernel's configuration and modules go with the kernel itself: add --kernel.",
    )
  }
  const result = stub === undefined ? lock : { ...lock, stub: [await pinFile(stub, 'stub')] }
  if (kernel === undefined) return result
  const { kernelConfig = existsSync(`${kernel}.config`) ? `${kernel}.config` : undefined } = own
  const pins = [await pinFile(kernel, 'kernel')]
  if (kernelConfig !== undefined) pins.push(await pinFile(kernelConfig, "kernel's configuration"))
  for (const module of kernelModules) pins.push(await pinFile(module, 'kernel module'))
  return { ...result, kernel: pins }
}

/**
 * Writes a lock file with the versions that Debian and npm serve today. Files that it already pins stay, unless the
 * options name others.
 *
 * @example
 * await lockInputs('redoubt.lock', { kernel: 'bzImage' })
 */
export async function lockInputs(file: string, options: InputOptions & OwnInputs = {}): Promise<Lock> {
  const former = existsSync(file) ? await readLock(file) : undefined
  const kept = ROLES.filter((role) => former?.[role].some(({ source }) => source === 'file'))
  const current = { ...(await currentLock(options)), ...Object.fromEntries(kept.map((role) => [role, former?.[role]])) }
  const lock = withPaths(await withOwnInputs(current, options), (path) =>
    relative(dirname(file), path).replaceAll('\\', '/'),
  )
  await writeWhole(file, formatLock(lock), 0o666).catch((error: unknown) => {
    throw new CodedError('FILE_UNWRITABLE', `Cannot write the lock file: ${messageOf(error)}.`)
  })
  return lock
}
