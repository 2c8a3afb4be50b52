import { join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { fieldOf } from '../../base/fields.js'
import { decodeText } from '../../base/text.js'
import { checkSize, type Files, readFolder } from '../host/measurement/files.js'
import { type Locate, locator, sourceLinesSchema } from '../host/measurement/source-lines.js'
import { MODULE_ENTRY } from '../sandbox/launch-plan.js'
import type { Binaries } from './binaries.js'
import { BUILD_FOLDER } from './build-folder.js'
import type { Bundle, Bundler } from './bundling/bundler.js'
import { readBuiltInRecord } from './descriptors/built-ins.js'
import { DESCRIPTOR_FILE, threadFileOf } from './descriptors/descriptor.js'
import { BUILT_MARKER, describedFile, type ModuleSource } from './module-source.js'
import type { ProgramSource } from './program/entry.js'
import { readProgram } from './program/program-code.js'

export const BUILT_FORMAT = 1
/** Where a built folder keeps its bundled hooks. */
export const HOOKS_FOLDER = 'redoubt-hooks'

/** Where a module's code comes from. */
export type Origin =
  | { readonly kind: 'built-in'; readonly name: string }
  | { readonly kind: 'program'; readonly program: ProgramSource }
  | ModuleSource

export type ModuleCode = {
  readonly files: Files
  /** The files on this machine that it was made from. */
  readonly sources: readonly string[]
  readonly locate?: Locate | undefined
}

/** The files that a module runs from. `base` is the manifest's folder. */
export async function readModuleCode(
  origin: Origin,
  base: string,
  bundler: Bundler,
  binaries: Binaries,
): Promise<ModuleCode> {
  if (origin.kind === 'built-in') return { files: await readBuiltIn(origin.name, binaries), sources: [] }
  if (origin.kind === 'program') return readProgram(origin.program, base, binaries)
  if (origin.kind === 'built') return readBuilt(origin.folder)
  const { files, lines, findings } = await bundleModule(origin, base, bundler)
  return { files, sources: [...findings.keys()], locate: locator(lines, base) }
}

/** The entry, and beside it each thread that the descriptor names. */
export async function bundleModule(
  source: Exclude<ModuleSource, { kind: 'built' }>,
  base: string,
  bundler: Bundler,
): Promise<Bundle> {
  if (source.kind === 'plain') return bundler.bundle(source.entry, base)
  const { folder, descriptor } = source
  const main = await bundler.bundle(describedFile(folder, descriptor.entry), base)
  const files = new Map(main.files)
  const findings = new Map(main.findings)
  const warnings = new Set(main.warnings)
  for (const thread of descriptor.threads) {
    const name = threadFileOf(thread)
    if (files.has(name))
      throw new CodedError('MODULE_INVALID', `the thread ${thread} would be ${name}, as another file is. Rename it`)
    const bundle = await bundler.bundle(describedFile(folder, thread), base)
    for (const [path, bytes] of bundle.files) files.set(path === MODULE_ENTRY ? name : path, bytes)
    for (const [file, found] of bundle.findings) findings.set(file, found)
    for (const warning of bundle.warnings) warnings.add(warning)
  }
  checkSize('The bundle, with its threads,', files)
  return { files, lines: main.lines, findings, warnings: [...warnings] }
}

/** The bundle of a third party's hooks, if its descriptor names any. */
export async function readHooksCode(
  source: ModuleSource,
  base: string,
  bundler: Bundler,
): Promise<ModuleCode | undefined> {
  if (source.kind === 'plain' || source.descriptor?.hooks === undefined) return undefined
  if (source.kind === 'built')
    return { files: await readFolder(describedFile(source.folder, HOOKS_FOLDER)), sources: [] }
  const { files, findings } = await bundler.bundle(describedFile(source.folder, source.descriptor.hooks), base)
  return { files, sources: [...findings.keys()] }
}

/** Its files are measured and run exactly as they are, but for those that only the planner reads. */
async function readBuilt(folder: string): Promise<ModuleCode> {
  const files = await readFolder(folder)
  const marker: unknown = JSON.parse(decodeText(files.get(BUILT_MARKER) ?? new Uint8Array(), BUILT_MARKER))
  const format = fieldOf(marker, 'format')
  if (format !== BUILT_FORMAT) {
    throw new CodedError(
      'MODULE_INVALID',
      `${BUILT_MARKER} has format ${format}, and this release reads ${BUILT_FORMAT}`,
    )
  }
  if (!files.has(MODULE_ENTRY)) throw new CodedError('MODULE_INVALID', `${folder} has no ${MODULE_ENTRY}`)
  const sources = [...files.keys()].map((path) => join(folder, path))
  for (const path of files.keys()) {
    if (path === BUILT_MARKER || path === DESCRIPTOR_FILE || path.startsWith(`${HOOKS_FOLDER}/`)) files.delete(path)
  }
  const { data } = sourceLinesSchema.safeParse(fieldOf(marker, 'lines'))
  return { files, sources, locate: data && locator(data, folder) }
}

async function readBuiltIn(name: string, binaries: Binaries): Promise<Files> {
  const files = await readFolder(join(BUILD_FOLDER, 'modules', name))
  const { addons } = await readBuiltInRecord(name)
  for (const [file, owner] of Object.entries(addons)) files.set(file, await binaries.addon(owner, file))
  return files
}
