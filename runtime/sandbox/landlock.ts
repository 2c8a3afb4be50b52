import { closeSync, fstatSync, openSync } from 'node:fs'
import { type Kernel, words } from './syscalls.js'

/** From include/uapi/linux/landlock.h. */
const ACCESS = { execute: 1, readFile: 4, readDirectory: 8 } as const
const CREATE_RULESET_VERSION = 1
const RULE_PATH_BENEATH = 1
const O_PATH = 0o10000000

/** How many file rights each ABI knows. A right that the ruleset does not name stays allowed. */
function fileRights(abi: number): number {
  return 2 ** ([13, 14, 15, 15][abi - 1] ?? 16) - 1
}

/** The kernel's Landlock ABI, or 0 without Landlock. */
export function landlockAbi(kernel: Kernel): number {
  try {
    return kernel.call('landlock_create_ruleset', 0, 0, CREATE_RULESET_VERSION)
  } catch {
    return 0
  }
}

/** Denies all that Landlock can, except reading `readable` and running `executable`. */
export function restrictFiles(kernel: Kernel, abi: number, executable: string[], readable: string[]): void {
  const tcpRights = abi >= 4 ? 3 : 0
  const scopes = abi >= 6 ? 3 : 0
  const attributes = words(fileRights(abi), tcpRights, scopes)
  const ruleset = kernel.call('landlock_create_ruleset', attributes, attributes.length, 0)
  for (const path of [...executable, ...readable]) {
    const descriptor = openSync(path, O_PATH)
    const isFolder = fstatSync(descriptor).isDirectory()
    const extra = isFolder ? ACCESS.readDirectory : executable.includes(path) ? ACCESS.execute : 0
    kernel.call('landlock_add_rule', ruleset, RULE_PATH_BENEATH, words(ACCESS.readFile | extra, descriptor), 0)
    closeSync(descriptor)
  }
  kernel.call('landlock_restrict_self', ruleset, 0)
  kernel.call('close', ruleset)
}
