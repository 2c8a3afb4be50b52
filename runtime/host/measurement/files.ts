import { readdir, readFile, stat } from 'node:fs/promises'
import { join } from 'node:path'
import { type Hex, sha256, toHex } from '../../../base/bytes.js'
import { canonicalJson } from '../../../base/canonical-json.js'
import { CodedError } from '../../../base/coded-error.js'

/** File contents by relative path, with `/` between folders on every system. */
export type Files = ReadonlyMap<string, Uint8Array>

const MAX_FILES = 4096
export const MAX_FOLDER_BYTES = 512 * 2 ** 20

const tooLarge = (what: string): CodedError =>
  new CodedError('MODULE_INVALID', `${what} passes the limit of ${MAX_FILES} files or ${MAX_FOLDER_BYTES} bytes.`)

export function checkSize(what: string, files: Files): void {
  if (files.size >= MAX_FILES || [...files.values()].reduce((sum, { length }) => sum + length, 0) > MAX_FOLDER_BYTES)
    throw tooLarge(what)
}

/** SHA-256 of the canonical JSON that maps each path to the SHA-256 of its content. */
export function hashFiles(files: Files): Hex {
  const hashes = Object.fromEntries([...files].map(([path, bytes]) => [path, toHex(sha256(bytes))]))
  return toHex(sha256('redoubt/files/1\0', canonicalJson(hashes)))
}

/** Every file below `root`. Links are refused: where they lead would not be part of the measurement. */
export async function readFolder(root: string): Promise<Map<string, Uint8Array>> {
  const files = new Map<string, Uint8Array>()
  let bytes = 0
  const visit = async (folder: string): Promise<void> => {
    for (const entry of await readdir(join(root, folder), { withFileTypes: true })) {
      const path = folder + entry.name
      if (entry.isDirectory()) {
        await visit(`${path}/`)
        continue
      }
      if (!entry.isFile()) throw new CodedError('MODULE_INVALID', `${join(root, path)} is not a plain file.`)
      bytes += (await stat(join(root, path))).size
      if (files.size === MAX_FILES || bytes > MAX_FOLDER_BYTES) throw tooLarge(root)
      files.set(path, await readFile(join(root, path)))
    }
  }
  await visit('')
  return files
}
