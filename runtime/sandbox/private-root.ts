import { mkdirSync, statSync, writeFileSync } from 'node:fs'
import { dirname, join } from 'node:path'
import { codeOf } from '../../base/coded-error.js'
import type { Kernel } from './syscalls.js'

const NEW = { mount: 0x20000, hostName: 0x4000000, ipc: 0x8000000, network: 0x40000000 } as const
export const MS = {
  readOnly: 1,
  noSuid: 2,
  noDev: 4,
  noExec: 8,
  remount: 32,
  bind: 0x1000,
  recursive: 0x4000,
  private: 0x40000,
} as const
const SEALED = MS.readOnly | MS.noSuid | MS.noDev

/** Far above the IDs that distributions and container tools hand out. With the process ID added, it is unique. */
export const FIRST_MODULE_ID = 0x7000_0000
export const NOBODY = 65534

/**
 * Moves this thread into namespaces of its own, with no network and a read-only root that holds only `mounts`
 * (inside path to outside path), and then gives up root. Returns false, with the files still as they were, where root
 * lacks the privilege, as in most containers. `furnish` adds to the root, and chooses the user.
 */
export function enterPrivateRoot(
  kernel: Kernel,
  root: string,
  mounts: ReadonlyMap<string, string>,
  furnish?: () => number | undefined,
): boolean {
  let user: number | undefined
  try {
    kernel.call('unshare', NEW.mount | NEW.network | NEW.ipc | NEW.hostName)
    kernel.call('mount', 0, '/', 0, MS.recursive | MS.private, 0)
    kernel.call('mount', 'tmpfs', root, 'tmpfs', 0, 'mode=755,size=64k')
    // First, as Node itself may lie where a program has a folder.
    user = furnish?.()
    for (const [inside, outside] of mounts) bind(kernel, outside, join(root, inside), SEALED)
    kernel.call('mount', 0, root, 0, SEALED | MS.remount | MS.bind, 0)
    kernel.call('chroot', root)
  } catch (error) {
    if (codeOf(error) === 'EPERM' || codeOf(error) === 'EACCES') return false
    throw error
  }
  kernel.call('chdir', '/')
  try {
    if (!furnish) user = FIRST_MODULE_ID + process.pid
    if (user !== undefined) becomeUser(kernel, user)
  } catch (error) {
    // A user namespace usually maps only 65536 IDs.
    if (codeOf(error) !== 'EINVAL') throw error
    becomeUser(kernel, NOBODY)
  }
  return true
}

/** Without `flags`, it keeps those of its source. */
export function bind(kernel: Kernel, source: string, target: string, flags: number | undefined): void {
  const isFolder = statSync(source).isDirectory()
  mkdirSync(isFolder ? target : dirname(target), { recursive: true })
  if (!isFolder) writeFileSync(target, '')
  kernel.call('mount', source, target, 0, MS.bind, 0)
  if (flags !== undefined) kernel.call('mount', 0, target, 0, flags | MS.remount | MS.bind, 0)
}

function becomeUser(kernel: Kernel, id: number): void {
  kernel.call('setgroups', 0, 0)
  kernel.call('setresgid', id, id, id)
  kernel.call('setresuid', id, id, id)
}
