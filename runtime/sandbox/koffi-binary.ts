import { existsSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { createRequire } from 'node:module'
import { dirname, join } from 'node:path'

export const KOFFI = { package: '@koromix/koffi-linux-x64', file: 'linux_x64/koffi.node' } as const

/** Finds an optional, per-system package of the dependency `parent`, also where packages are not hoisted. */
export function resolveBeside(parent: string, name: string): string | undefined {
  try {
    return createRequire(createRequire(import.meta.url).resolve(parent)).resolve(name)
  } catch {
    return undefined
  }
}

/** The path of koffi's binary. */
export function installedAddon(): string | undefined {
  if (process.platform !== 'linux' || process.arch !== 'x64') return undefined
  const index = resolveBeside('koffi', KOFFI.package)
  const addon = index && join(dirname(index), KOFFI.file)
  return addon && existsSync(addon) ? addon : undefined
}

export async function readInstalledAddon(): Promise<Uint8Array | undefined> {
  const addon = installedAddon()
  return addon === undefined ? undefined : readFile(addon)
}
