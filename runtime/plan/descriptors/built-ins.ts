// The modules that come with the package. The build leaves each one's descriptor here, so no list names them.
import { readdirSync } from 'node:fs'
import { readFile } from 'node:fs/promises'
import { join } from 'node:path'
import { pathToFileURL } from 'node:url'
import type { Hooks } from '../../module/hooks.js'
import { BUILD_FOLDER } from '../build-folder.js'
import type { Descriptor } from './descriptor.js'

export type BuiltInRecord = {
  readonly descriptor: Descriptor
  /** The native addons that its bundles load: the file name in its folder, and the package that holds it. */
  readonly addons: Readonly<Record<string, string>>
}

export function builtInNames(): string[] {
  return readdirSync(join(BUILD_FOLDER, 'modules')).sort()
}

export function isBuiltIn(name: string | undefined): boolean {
  return name !== undefined && builtInNames().includes(name)
}

export async function readBuiltInRecord(name: string): Promise<BuiltInRecord> {
  return JSON.parse(await readFile(join(BUILD_FOLDER, 'descriptors', `${name}.json`), 'utf8')) as BuiltInRecord
}

/** These are the package's own code, as the planner is, so they need no sandbox. */
export async function loadBuiltInHooks(name: string): Promise<Hooks> {
  const loaded = await import(pathToFileURL(join(BUILD_FOLDER, 'descriptors', `${name}.js`)).href)
  return loaded.default as Hooks
}
