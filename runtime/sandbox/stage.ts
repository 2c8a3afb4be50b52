import { accessSync, chmodSync, constants, mkdirSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { dirname, join } from 'node:path'
import { CodedError } from '../../base/coded-error.js'
import type { Files } from '../host/measurement/files.js'
import { ownedName, sweepAbandoned } from './leftovers.js'

const removeTree = (path: string): void => rmSync(path, { recursive: true, force: true })

/** Whether `folder` is writable, lives in memory, and lets addons be mapped as code. */
function isUsableMemory(folder: string): boolean {
  try {
    accessSync(folder, constants.W_OK)
    const path = `${realpathSync(folder)}/`
    const mounts = readFileSync('/proc/self/mounts', 'utf8')
      .split('\n')
      .map((line) => line.split(' '))
      .filter(([, point]) => point === '/' || path.startsWith(`${point}/`))
      .sort(([, a = ''], [, b = '']) => a.length - b.length)
    const [, , type = '', options = ''] = mounts.at(-1) ?? []
    return ['tmpfs', 'ramfs', 'rootfs'].includes(type) && !options.split(',').includes('noexec')
  } catch {
    return false
  }
}

/** A private folder that holds the measured bytes, so that what runs is what was hashed and not what is on disk now. */
export class Stage {
  readonly folder: string

  /** On real hardware the disk belongs to the machine's owner, so `inMemory` refuses anything else. */
  constructor({ inMemory }: { inMemory: boolean }) {
    const memory = [tmpdir(), '/dev/shm', '/run'].find(isUsableMemory)
    if (inMemory && !memory) {
      throw new CodedError(
        'SANDBOX_UNAVAILABLE',
        'Measured code must run from memory, but none of TMPDIR, /dev/shm and /run is a writable tmpfs without noexec.',
      )
    }
    const parent = realpathSync(memory ?? tmpdir())
    sweepAbandoned(parent, removeTree)
    this.folder = join(parent, ownedName())
    mkdirSync(this.folder, { mode: 0o700 })
  }

  /** Writes `files` afresh under `name`, readable by the user that a module runs as, and returns that folder. */
  write(name: string, files: Files, mode = 0o444): string {
    const folder = join(this.folder, name)
    removeTree(folder)
    this.#makeFolder(folder)
    for (const [path, bytes] of files) {
      const file = join(folder, path)
      this.#makeFolder(dirname(file))
      writeFileSync(file, bytes)
      chmodSync(file, mode)
    }
    return folder
  }

  remove(): void {
    removeTree(this.folder)
  }

  #makeFolder(folder: string): void {
    mkdirSync(folder, { recursive: true })
    for (let each = folder; each !== this.folder; each = dirname(each)) chmodSync(each, 0o755)
  }
}
