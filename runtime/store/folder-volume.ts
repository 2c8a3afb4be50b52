import { type FileHandle, mkdir, open, readdir, rename, rm, rmdir } from 'node:fs/promises'
import { basename, dirname, join } from 'node:path'
import { CodedError, codeOf } from '../../base/coded-error.js'
import { readAt, syncFolder, writeAt, writeWhole } from './durable-file.js'
import type { AsideFile, Volume } from './volume.js'

/** It comes between the folder's name and the time in the name of a folder that was set aside. */
const ASIDE = '.unreadable-'

const unlessMissing = (error: unknown): undefined => {
  if (codeOf(error) !== 'ENOENT') throw error
}

/** Store files in a folder, which is made with the first of them. */
export class FolderVolume implements Volume {
  readonly unitBytes = 64 * 2 ** 10
  readonly #folder: string
  readonly #handles = new Map<string, FileHandle>()
  /** A rename has happened, and may not be on the disk yet. No write counts until it is. */
  #isUnsynced = false

  constructor(folder: string) {
    this.#folder = folder
  }

  place(name: string): string {
    return join(this.#folder, name)
  }

  async list(): Promise<string[]> {
    return (await readdir(this.#folder).catch(unlessMissing)) ?? []
  }

  async create(name: string, bytes: Uint8Array): Promise<void> {
    if (await mkdir(this.#folder, { recursive: true, mode: 0o700 })) await syncFolder(dirname(this.#folder))
    await this.#release(name)
    await writeWhole(this.place(name), bytes)
  }

  async read(name: string, offset: number, length: number): Promise<Buffer> {
    return readAt(await this.#handle(name), offset, length)
  }

  async write(name: string, offset: number, bytes: Uint8Array): Promise<void> {
    if (this.#isUnsynced) await this.#syncNames()
    const handle = await this.#handle(name)
    await writeAt(handle, offset, bytes)
    await handle.datasync()
  }

  async truncate(name: string, size: number): Promise<void> {
    const handle = await this.#handle(name)
    if ((await handle.stat()).size <= size) return
    await handle.truncate(size)
    await handle.datasync()
  }

  async rename(from: string, to: string): Promise<void> {
    await this.#release(from, to)
    await rename(this.place(from), this.place(to))
    this.#isUnsynced = true
    // The next write tries again, and reports it.
    await this.#syncNames().catch(() => {})
  }

  async remove(name: string): Promise<void> {
    await this.#release(name)
    await rm(this.place(name), { force: true })
  }

  async setAside(): Promise<string> {
    await this.close()
    const aside = `${this.#folder}${ASIDE}${Date.now()}`
    await rename(this.#folder, aside)
    return aside
  }

  async findAside(name: string, length: number): Promise<AsideFile[]> {
    const found: AsideFile[] = []
    for (const set of await this.#asideSets()) {
      const handle = await open(join(dirname(this.#folder), set, name)).catch(() => undefined)
      if (handle) found.push({ set, start: await readAt(handle, 0, length).finally(() => handle.close()) })
    }
    return found
  }

  async takeBack(set: string): Promise<void> {
    if (!(await this.#asideSets()).includes(set)) throw new CodedError('ENOENT', 'No such store was set aside.')
    await rmdir(this.#folder).catch(unlessMissing)
    await rename(join(dirname(this.#folder), set), this.#folder)
    await syncFolder(dirname(this.#folder))
  }

  close(): Promise<void> {
    return this.#release(...this.#handles.keys())
  }

  async #asideSets(): Promise<string[]> {
    const names = (await readdir(dirname(this.#folder)).catch(unlessMissing)) ?? []
    return names
      .filter((name) => name.startsWith(basename(this.#folder) + ASIDE))
      .sort()
      .reverse()
  }

  async #syncNames(): Promise<void> {
    await syncFolder(this.#folder)
    this.#isUnsynced = false
  }

  async #handle(name: string): Promise<FileHandle> {
    const handle = this.#handles.get(name) ?? (await open(this.place(name), 'r+'))
    this.#handles.set(name, handle)
    return handle
  }

  async #release(...names: string[]): Promise<void> {
    for (const name of names) {
      const handle = this.#handles.get(name)
      this.#handles.delete(name)
      await handle?.close()
    }
  }
}
