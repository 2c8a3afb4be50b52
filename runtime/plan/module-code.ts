import { existsSync } from 'node:fs'
import { isAbsolute, join, resolve } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import { decodeText } from '../../base/text.js'
import { type Files, readFolder } from '../host/measurement/files.js'
import { BUILD_FOLDER } from '../host/measurement/runtime-code.js'
import { type Locate, locator, sourceLinesSchema } from '../host/measurement/source-lines.js'
import type { BuiltIn } from '../module/index.js'
import { MODULE_ENTRY } from '../sandbox/launch-plan.js'
import type { Binaries } from './binaries.js'
import type { Bundler } from './bundling/bundler.js'
import type { ResolvedModule } from './manifest/modules.js'
import { readProgram } from './program/program-code.js'

/** Marks a folder as already built. Its other files are measured and run exactly as they are. */
export const BUILT_MARKER = 'redoubt-module.json'
export const BUILT_FORMAT = 1

export type ModuleCode = {
  readonly files: Files
  /** The files on this machine that it was made from. */
  readonly sources: readonly string[]
  readonly locate?: Locate | undefined
}

/** The files that a module runs from. `folder` is the manifest's. */
export async function readModuleCode(
  code: ResolvedModule['code'],
  folder: string,
  bundler: Bundler,
  binaries: Binaries,
): Promise<ModuleCode> {
  if ('builtIn' in code) return { files: await readBuiltIn(code.use, code.builtIn, binaries), sources: [] }
  if ('program' in code) return readProgram(code.program, folder, binaries)
  const path = resolve(folder, code.source)
  if (existsSync(join(path, BUILT_MARKER))) return readBuilt(path)
  if (existsSync(join(path, MODULE_ENTRY)) && !existsSync(join(path, 'package.json'))) {
    throw new CodedError('MODULE_INVALID', `${path} looks like a built folder, but has no ${BUILT_MARKER}`)
  }
  const isPath = existsSync(path)
  if (!isPath && (code.source.startsWith('.') || isAbsolute(code.source))) {
    throw new CodedError('MODULE_INVALID', `${path} does not exist`)
  }
  const { files, lines, findings } = await bundler.bundle(isPath ? path : code.source, folder)
  return { files, sources: [...findings.keys()], locate: locator(lines, folder) }
}

async function readBuilt(folder: string): Promise<ModuleCode> {
  const files = await readFolder(folder)
  const marker = decodeText(files.get(BUILT_MARKER) ?? new Uint8Array(), BUILT_MARKER)
  const { format, lines } = Object(JSON.parse(marker)) as { format?: unknown; lines?: unknown }
  if (format !== BUILT_FORMAT) {
    throw new CodedError(
      'MODULE_INVALID',
      `${BUILT_MARKER} has format ${format}, and this release reads ${BUILT_FORMAT}`,
    )
  }
  if (!files.has(MODULE_ENTRY)) throw new CodedError('MODULE_INVALID', `${folder} has no ${MODULE_ENTRY}`)
  const sources = [...files.keys()].map((path) => join(folder, path))
  files.delete(BUILT_MARKER)
  const { data } = sourceLinesSchema.safeParse(lines)
  return { files, sources, locate: data && locator(data, folder) }
}

async function readBuiltIn(name: string, { addons }: BuiltIn, binaries: Binaries): Promise<Files> {
  const files = await readFolder(join(BUILD_FOLDER, 'modules', name))
  for (const [file, owner] of Object.entries(addons)) {
    files.set(file, await binaries.addon(owner, file))
  }
  return files
}
