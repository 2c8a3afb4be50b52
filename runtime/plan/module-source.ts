// From what a manifest's `source` or `use` says to where a module's files are.
import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs'
import { dirname, isAbsolute, join, resolve } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { MODULE_ENTRY } from '../sandbox/launch-plan.js'
import { DESCRIPTOR_FILE, type Descriptor, hasDescriptor, readDescriptor } from './descriptors/descriptor.js'

/** Marks a folder as already built. */
export const BUILT_MARKER = 'redoubt-module.json'

export type ModuleSource =
  | { readonly kind: 'built'; readonly folder: string; readonly descriptor: Descriptor | undefined }
  | { readonly kind: 'described'; readonly folder: string; readonly descriptor: Descriptor }
  /** `entry` is a path or a package's name. */
  | { readonly kind: 'plain'; readonly entry: string; readonly descriptor?: undefined }

/** `given` is a file, a folder or a package's name, as seen from `base`. */
export async function findSource(given: string, base: string): Promise<ModuleSource> {
  const path = resolve(base, given)
  if (existsSync(path)) return statSync(path).isDirectory() ? inFolder(path) : aroundFile(path)
  if (isPath(given)) throw new CodedError('MODULE_INVALID', `${path} does not exist`)
  const installed = foldersUpFrom(base)
    .map((folder) => join(folder, 'node_modules', given))
    .find(existsSync)
  if (installed && hasDescriptor(installed)) return inFolder(installed)
  const around = installed && statSync(installed).isFile() ? await aroundFile(installed) : undefined
  return around?.descriptor ? around : { kind: 'plain', entry: given }
}

export function isPath(given: string): boolean {
  return given.startsWith('.') || isAbsolute(given)
}

/** A file that the descriptor in `folder` names. A link that leads elsewhere could put any file into the bundle. */
export function describedFile(folder: string, name: string): string {
  const path = join(realpathSync(folder), name)
  if (!existsSync(path))
    throw new CodedError('MODULE_INVALID', `${DESCRIPTOR_FILE} names ${name}, which does not exist`)
  if (realpathSync(path) !== path)
    throw new CodedError('MODULE_INVALID', `${DESCRIPTOR_FILE} names ${name}, which is a link`)
  return path
}

async function inFolder(folder: string): Promise<ModuleSource> {
  const descriptor = hasDescriptor(folder) ? await readDescriptor(folder) : undefined
  if (existsSync(join(folder, BUILT_MARKER))) return { kind: 'built', folder, descriptor }
  if (
    existsSync(join(folder, MODULE_ENTRY)) &&
    !existsSync(join(folder, 'package.json')) &&
    descriptor?.entry !== MODULE_ENTRY
  )
    throw new CodedError('MODULE_INVALID', `${folder} looks like a built folder, but has no ${BUILT_MARKER}`)
  if (descriptor) return { kind: 'described', folder, descriptor }
  const isPackage = readdirSync(folder).some((name) => /^(package\.json|index\.\w+)$/.test(name))
  if (isPackage) return { kind: 'plain', entry: folder }
  throw new CodedError(
    'MODULE_INVALID',
    `${folder} has no package.json, index file or ${DESCRIPTOR_FILE}. Name the entry file`,
  )
}

/** Naming the entry itself must not lose what its descriptor protects. */
async function aroundFile(file: string): Promise<ModuleSource> {
  const folder = foldersUpFrom(dirname(file)).find(
    (each) => hasDescriptor(each) || existsSync(join(each, 'package.json')),
  )
  if (folder !== undefined && hasDescriptor(folder)) {
    const descriptor = await readDescriptor(folder)
    if (join(folder, descriptor.entry) === file) return { kind: 'described', folder, descriptor }
  }
  return { kind: 'plain', entry: file }
}

function foldersUpFrom(folder: string): string[] {
  const above = dirname(folder)
  return above === folder ? [folder] : [folder, ...foldersUpFrom(above)]
}
