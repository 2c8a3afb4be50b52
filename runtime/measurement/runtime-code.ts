import { existsSync } from 'node:fs'
import { readdir, readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'
import { fileURLToPath } from 'node:url'
import type { Hex } from '../../attestation/bytes.js'
import { GUEST_FILES } from '../sandbox/launch-plan.js'
import { type Files, hashFiles, readFolder } from './files.js'

/** The build puts all of the host's code, its libraries included, side by side in this one folder. */
export const BUILD_FOLDER = dirname(fileURLToPath(import.meta.url))

const require = createRequire(import.meta.url)

export type RuntimeCode = {
  readonly hash: Hex
  /** What a module's process needs of the runtime. */
  readonly guestFiles: Files
  /** koffi's binary, on the one system that has a sandbox. */
  readonly addon: string | undefined
}

/** Finds an optional, per-system package of the dependency `parent`, also where packages are not hoisted. */
export function resolveBeside(parent: string, name: string): string | undefined {
  try {
    return createRequire(require.resolve(parent)).resolve(name)
  } catch {
    return undefined
  }
}

function findAddon(): string | undefined {
  if (process.platform !== 'linux' || process.arch !== 'x64') return undefined
  const index = resolveBeside('koffi', '@koromix/koffi-linux-x64')
  const addon = index && join(dirname(index), 'linux_x64', 'koffi.node')
  return addon && existsSync(addon) ? addon : undefined
}

export async function readRuntimeCode(): Promise<RuntimeCode> {
  const addon = findAddon()
  const guestFiles = await readFolder(join(BUILD_FOLDER, 'guest'))
  if (addon) guestFiles.set(GUEST_FILES.addon, await readFile(addon))
  const files = new Map([...guestFiles].map(([path, bytes]) => [`guest/${path}`, bytes]))
  for (const name of await readdir(BUILD_FOLDER)) {
    if (name.endsWith('.js')) files.set(name, await readFile(join(BUILD_FOLDER, name)))
  }
  return { hash: hashFiles(files), guestFiles, addon }
}
