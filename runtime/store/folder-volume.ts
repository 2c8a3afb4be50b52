import { type FileHandle, mkdir, open, readdir, rename, rm } from 'node:fs/promises'
import { dirname, join } from 'node:path'
import { codeOf } from '../../base/coded-error.js'
import { readAt, syncFolder, writeAt, writeWhole } from './durable-file.js'
import type { Volume } from './volume.js'

/** Store files in a folder, which is made with the first of them. */
export class FolderVolume implements Volume {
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

  list(): Promise<string[]> {
    return readdir(this.#folder).catch((error: unknown) => (codeOf(error) === 'ENOENT' ? [] : Promise.reject(error)))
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
    const aside = `${this.#folder}.unreadable-${Date.now()}`
    await rename(this.#folder, aside)
    return aside
  }

  close(): Promise<void> {
    return this.#release(...this.#handles.keys())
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
