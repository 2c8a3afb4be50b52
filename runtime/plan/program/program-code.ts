import { readFile } from 'node:fs/promises'
import { basename, dirname, join, resolve } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { checkSize, type Files, MAX_FOLDER_BYTES } from '../../host/measurement/files.js'
import { MODULE_ENTRY, PROGRAM_FILES } from '../../sandbox/launch-plan.js'
import type { Binaries } from '../binaries.js'
import { BUILD_FOLDER } from '../build-folder.js'
import { isLinuxBinary, needsOf } from './elf.js'
import type { ProgramSource } from './entry.js'

const invalid = (message: string): CodedError => new CodedError('MODULE_INVALID', message)

/** The warden, the program, every library that it links against, and its files. `sources` are the paths that were read. */
export async function readProgram(
  source: ProgramSource,
  folder: string,
  binaries: Binaries,
): Promise<{ files: Files; sources: string[] }> {
  const files = new Map<string, Uint8Array>([
    [MODULE_ENTRY, await readFile(join(BUILD_FOLDER, 'program', MODULE_ENTRY))],
    [PROGRAM_FILES.services, Buffer.from(JSON.stringify(source.services))],
  ])
  const sources: string[] = []
  const take = async (name: string, path: string, what: string): Promise<Buffer> => {
    sources.push(resolve(folder, path))
    const bytes = await readUserFile(resolve(folder, path), what, MAX_FOLDER_BYTES)
    files.set(name, bytes)
    return bytes
  }
  const find = async (
    name: string,
    folders: readonly string[],
    user: string,
  ): Promise<{ bytes: Buffer; folder: string | undefined }> => {
    for (const each of [...source.libraries.map((path) => resolve(folder, path)), ...folders]) {
      const bytes = await readFile(join(each, name)).catch(() => undefined)
      if (bytes && isLinuxBinary(bytes)) return { bytes, folder: each }
    }
    const bytes = await binaries.library(name)
    if (bytes) return { bytes, folder: undefined }
    throw invalid(
      `${user} needs ${name}, which is not among ${binaries.librariesFrom}. Put it in a folder that \`libraries\` names`,
    )
  }
  const link = async (user: string, bytes: Buffer, origin: string | undefined): Promise<void> => {
    let needs: ReturnType<typeof needsOf>
    try {
      needs = needsOf(bytes)
    } catch (error) {
      throw invalid(`${user} cannot be run: ${messageOf(error)}`)
    }
    // Only what lies beside the file. Any other path would be this machine's, and is for `binaries` to give.
    const folders = needs.folders
      .filter((path) => origin && /^\$\{?ORIGIN/.test(path))
      .map((path) => path.replace(/^\$\{?ORIGIN\}?/, () => origin ?? ''))
    const loader = needs.loader && !files.has(PROGRAM_FILES.loader) ? basename(needs.loader) : undefined
    if (loader) files.set(PROGRAM_FILES.loader, (await find(loader, folders, user)).bytes)
    for (const name of needs.libraries) {
      if (name.includes('/'))
        throw invalid(`${user} names the library ${name} by its path, which the sandbox does not have`)
      const path = `${PROGRAM_FILES.libraries}/${name}`
      if (files.has(path)) continue
      const found = await find(name, folders, user)
      files.set(path, found.bytes)
      await link(name, found.bytes, found.folder)
    }
  }

  const program = await take(PROGRAM_FILES.program, source.path, 'program')
  await link(basename(source.path), program, dirname(resolve(folder, source.path)))
  for (const [name, path] of Object.entries(source.files)) await take(name, path, 'file')
  checkSize('The program, with its libraries and files,', files)
  return { files, sources }
}
