// The folder that a build fills, and that `measure` and `boot` read.
import { createHash } from 'node:crypto'
import { existsSync } from 'node:fs'
import { mkdir, open, rename, rm, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { type Hex, toHex } from '../../base/bytes.js'
import { CodedError, codeOf, messageOf } from '../../base/coded-error.js'
import { writeAt } from '../../runtime/store/durable-file.js'
import { contentOf, dense, type Sparse } from '../formats/sparse.js'

export type WrittenFile = { readonly name: string; readonly path: string; readonly bytes: number; readonly sha256: Hex }

export const stemOf = (simulator: boolean): string => (simulator ? 'simulator' : 'enclave')

const namesWith = (...endings: string[]): string[] =>
  [false, true].flatMap((simulator) => endings.map((ending) => `${stemOf(simulator)}.${ending}`))

export const IMAGE_FILES = namesWith('efi', 'eif', 'raw', 'tar.gz', 'vhd')
export const MEASURE_FILES = {
  policy: 'policy.json',
  measurements: 'measurements.json',
  calls: 'add-workload.json',
} as const

/** The UKI or EIF in a folder. A file stands for itself. */
export async function findImage(path: string): Promise<string> {
  if (!(await stat(path).catch(() => undefined))?.isDirectory()) return path
  const [file, other] = namesWith('efi', 'eif')
    .map((name) => join(path, name))
    .filter((each) => existsSync(each))
  if (file && !other) return file
  const finding = file
    ? 'more than one image. Name the file'
    : 'no image. Make one with `redoubt image build`, or name a UKI or an EIF'
  throw new CodedError('IMAGE_INVALID', `${path} holds ${finding}.`)
}

export function jsonFile(value: unknown): string {
  return `${JSON.stringify(value, undefined, 2)}\n`
}

/** Writes all of `files` before it replaces any. Those of `outdated` that are not among them are removed. */
export async function writeFiles(
  folder: string,
  files: Readonly<Record<string, Sparse | Buffer | string>>,
  outdated: readonly string[],
): Promise<WrittenFile[]> {
  const draftOf = (name: string): string => join(folder, `${name}.${process.pid}.partial`)
  const written: WrittenFile[] = []
  try {
    await mkdir(folder, { recursive: true })
    for (const [name, content] of Object.entries(files)) {
      const file =
        typeof content === 'string' ? dense(Buffer.from(content)) : 'pieces' in content ? content : dense(content)
      const handle = await open(draftOf(name), 'w')
      try {
        await handle.truncate(file.size)
        for (const { offset, bytes } of file.pieces) await writeAt(handle, offset, bytes)
      } finally {
        await handle.close()
      }
      const hash = createHash('sha256')
      for (const part of contentOf(file)) hash.update(part)
      written.push({ name, path: join(folder, name), bytes: file.size, sha256: toHex(hash.digest()) })
    }
    for (const name of outdated) if (!(name in files)) await rm(join(folder, name), { force: true })
    for (const { name, path } of written) await rename(draftOf(name), path)
    return written
  } catch (error) {
    for (const name of Object.keys(files)) await rm(draftOf(name), { force: true }).catch(() => {})
    const reason = codeOf(error) === 'EEXIST' ? 'it is a file, and not a folder' : messageOf(error)
    throw new CodedError('FILE_UNWRITABLE', `Cannot write to ${folder}: ${reason}.`, { cause: error })
  }
}
