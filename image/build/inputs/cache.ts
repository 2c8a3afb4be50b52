import { createHash, randomUUID } from 'node:crypto'
import { mkdir, readFile, rename, writeFile } from 'node:fs/promises'
import { homedir } from 'node:os'
import { join } from 'node:path'
import { CodedError, messageOf } from '../../../base/coded-error.js'
import { readUserFile } from '../../../base/read-file.js'
import { type DownloadOptions, download, MAX_INPUT_BYTES } from './download.js'
import { nameOf, type Pin } from './lock.js'
import { debianRoots, type MirrorOptions, npmRoot } from './mirrors.js'

export type InputOptions = MirrorOptions &
  DownloadOptions & {
    /** Where downloads are kept, by hash. `~/.cache/redoubt/inputs` unless given. */
    readonly cache?: string | undefined
    /** Never downloads. */
    readonly offline?: boolean | undefined
  }

export function hashOf(bytes: Uint8Array, algorithm = 'sha256'): string {
  return `${algorithm}:${createHash(algorithm).update(bytes).digest('hex')}`
}

function cacheFolder({ cache }: InputOptions): string {
  return cache ?? join(process.env.XDG_CACHE_HOME || join(homedir(), '.cache'), 'redoubt', 'inputs')
}

/** The bytes that `pin` names. What the cache holds is checked every time, and fetched again if it is damaged. */
export async function bytesOf(pin: Pin, options: InputOptions): Promise<Buffer> {
  const mismatch = (bytes: Buffer): string | undefined => {
    const found = hashOf(bytes, pin.hash.split(':')[0])
    return found === pin.hash ? undefined : `has a file with the hash ${found}, where the lock pins ${pin.hash}`
  }
  if (pin.source === 'file') {
    const bytes = await readUserFile(pin.path, 'pinned input', MAX_INPUT_BYTES).catch((error: CodedError) => {
      throw new CodedError(error.code, `${error.message} A lock file holds only its hash: put a copy there.`)
    })
    const finding = mismatch(bytes)
    if (finding === undefined) return bytes
    throw new CodedError(
      'INPUT_MISMATCH',
      `${pin.path} ${finding}. If it was meant to change, run \`redoubt image lock\` with it.`,
    )
  }

  const folder = cacheFolder(options)
  const file = join(folder, pin.hash.replace(':', '-'))
  const cached = await readFile(file).catch(() => undefined)
  if (cached && !mismatch(cached)) return cached
  if (options.offline) {
    const finding = cached ? 'is damaged in' : 'is not in'
    throw new CodedError(
      'INPUT_UNAVAILABLE',
      `${nameOf(pin)} ${finding} the cache at ${folder}. Build once without --offline.`,
    )
  }
  const urls =
    pin.source === 'npm'
      ? [`${await npmRoot(options)}/${pin.name}/-/${pin.name.split('/').at(-1)}-${pin.version}.tgz`]
      : (await debianRoots(pin.archive, options)).map((root) => `${root}/${pin.path.replaceAll('+', '%2b')}`)
  const bytes = await download(nameOf(pin), urls, options, mismatch)
  try {
    const draft = `${file}.${randomUUID()}`
    await mkdir(folder, { recursive: true })
    await writeFile(draft, bytes)
    await rename(draft, file)
  } catch (error) {
    throw new CodedError(
      'FILE_UNWRITABLE',
      `Cannot write to the cache: ${messageOf(error)}. Name another with --cache.`,
    )
  }
  return bytes
}
