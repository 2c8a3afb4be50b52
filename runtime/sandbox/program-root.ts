// What a program's private root has beyond a module's.
import { randomInt } from 'node:crypto'
import { lchownSync, mkdirSync, readdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { codeOf } from '../../base/coded-error.js'
import { type LaunchPlan, PROGRAM_PATHS } from './launch-plan.js'
import { furnishNetwork } from './private-network.js'
import { bind, FIRST_MODULE_ID, MS, NOBODY } from './private-root.js'
import type { Kernel } from './syscalls.js'

const DATA_ONLY = MS.noSuid | MS.noDev | MS.noExec
/** Not zero, which would give shared memory. */
const DEVICES = ['null', 'random', 'urandom']
/** For secrets, host names and root certificates. */
const RUN_BYTES = 16 * 2 ** 20
/** Above those that process IDs give to other modules. */
const PROGRAM_IDS = { first: FIRST_MODULE_ID + 2 ** 23, end: FIRST_MODULE_ID + 2 ** 28 } as const

/** A data folder keeps its owner, so that its files need not be given to a new one at each start. */
function wantedUser(dataFolder: string | undefined): number {
  const owner = dataFolder === undefined ? 0 : statSync(dataFolder).uid
  return owner >= PROGRAM_IDS.first && owner < PROGRAM_IDS.end ? owner : randomInt(PROGRAM_IDS.first, PROGRAM_IDS.end)
}

/** The first of the IDs that exists here. A user namespace has few, or only its root. */
function firstThatOwns(path: string, ids: readonly number[]): number | undefined {
  return ids.find((id) => {
    try {
      lchownSync(path, id, id)
      return true
    } catch (error) {
      if (codeOf(error) !== 'EINVAL') throw error
      return false
    }
  })
}

/** The folder itself comes last, so that a start that is cut short does this again. */
function giveTree(folder: string, id: number): void {
  for (const entry of readdirSync(folder, { withFileTypes: true })) {
    if (entry.isDirectory()) giveTree(join(folder, entry.name), id)
    else lchownSync(join(folder, entry.name), id, id)
  }
  lchownSync(folder, id, id)
}

/** Gives the user to become, or undefined to stay the root of a user namespace. */
export function furnishForProgram(
  kernel: Kernel,
  root: string,
  { scratchBytes, dataFolder }: NonNullable<LaunchPlan['program']>,
): number | undefined {
  const inMemory = (path: string, bytes: number): string => {
    mkdirSync(join(root, path), { recursive: true })
    kernel.call(
      'mount',
      'tmpfs',
      join(root, path),
      'tmpfs',
      DATA_ONLY,
      `mode=700,size=${bytes},nr_inodes=${Math.ceil(bytes / 4096)}`,
    )
    return join(root, path)
  }
  furnishNetwork(kernel)
  const user = firstThatOwns(inMemory(PROGRAM_PATHS.run, RUN_BYTES), [wantedUser(dataFolder), NOBODY])
  // /etc itself stays read-only, as the loader and libc take orders from what else could be put there.
  mkdirSync(join(root, PROGRAM_PATHS.etc))
  writeFileSync(join(root, PROGRAM_PATHS.etc, 'nsswitch.conf'), 'hosts: files\n')
  for (const path of [`${PROGRAM_PATHS.etc}/hosts`, `${PROGRAM_PATHS.etc}/ssl`, PROGRAM_PATHS.secrets])
    symlinkSync(PROGRAM_PATHS.run + path, join(root, path))
  for (const name of DEVICES) bind(kernel, `/dev/${name}`, join(root, 'dev', name), undefined)
  const scratch = scratchBytes === undefined ? undefined : inMemory(PROGRAM_PATHS.scratch, scratchBytes)
  if (scratch && user !== undefined) lchownSync(scratch, user, user)
  if (dataFolder !== undefined) {
    if (user !== undefined && statSync(dataFolder).uid !== user) giveTree(dataFolder, user)
    bind(kernel, dataFolder, join(root, PROGRAM_PATHS.data), DATA_ONLY)
  }
  return user
}
