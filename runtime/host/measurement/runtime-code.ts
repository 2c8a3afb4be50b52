import { readdir, readFile } from 'node:fs/promises'
import { join } from 'node:path'
import type { Hex } from '../../../base/bytes.js'
import { installedAddon } from '../../sandbox/koffi-binary.js'
import { GUEST_FILES } from '../../sandbox/launch-plan.js'
import { type Files, hashFiles, readFolder } from './files.js'

export type RuntimeCode = {
  readonly hash: Hex
  /** All that `hash` covers. */
  readonly files: Files
  /** What a module's process needs of the runtime. */
  readonly guestFiles: Files
  /** koffi's binary, on the one system that has a sandbox. */
  readonly addon: string | undefined
}

/** `folder` holds the host's bundle, libraries included, and in `guest` what runs in a module's process. */
export async function readRuntimeCode(folder: string, koffi: Uint8Array | undefined): Promise<RuntimeCode> {
  const guestFiles = await readFolder(join(folder, 'guest'))
  if (koffi) guestFiles.set(GUEST_FILES.addon, koffi)
  const files = new Map([...guestFiles].map(([path, bytes]) => [`guest/${path}`, bytes]))
  for (const name of await readdir(folder)) {
    if (name.endsWith('.js')) files.set(name, await readFile(join(folder, name)))
  }
  return { hash: hashFiles(files), files, guestFiles, addon: installedAddon() }
}
