import { readdir, readFile } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Hex } from '../../../base/bytes.js'
import { installedAddon } from '../../sandbox/koffi-binary.js'
import { GUEST_FILES } from '../../sandbox/launch-plan.js'
import { type Files, hashFiles, readFolder } from './files.js'

/** The build puts all of the host's code, its libraries included, side by side in this one folder. */
export const BUILD_FOLDER = dirname(fileURLToPath(import.meta.url))

export type RuntimeCode = {
  readonly hash: Hex
  /** All that `hash` covers. */
  readonly paths: readonly string[]
  /** What a module's process needs of the runtime. */
  readonly guestFiles: Files
  /** koffi's binary, on the one system that has a sandbox. */
  readonly addon: string | undefined
}

export async function readRuntimeCode(koffi: Uint8Array | undefined): Promise<RuntimeCode> {
  const guestFiles = await readFolder(join(BUILD_FOLDER, 'guest'))
  if (koffi) guestFiles.set(GUEST_FILES.addon, koffi)
  const files = new Map([...guestFiles].map(([path, bytes]) => [`guest/${path}`, bytes]))
  for (const name of await readdir(BUILD_FOLDER)) {
    if (name.endsWith('.js')) files.set(name, await readFile(join(BUILD_FOLDER, name)))
  }
  return { hash: hashFiles(files), paths: [...files.keys()], guestFiles, addon: installedAddon() }
}
