// Small disks for stores to fill, and stores that run without an enclave.
import { spawn, spawnSync } from 'node:child_process'
import { once } from 'node:events'
import { truncateSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { onTestFinished } from 'vitest'
import { Stores } from '../../runtime/store/stores.js'
import { folderWith } from './folders.js'

export const MIB = 2 ** 20
export const DISK_BYTES = 16 * MIB
export const STORE_KEY = Buffer.alloc(32, 0x11)

const MOUNT = ['--mount', 'sh', '-c', `mount -t tmpfs -o size=${DISK_BYTES} store "$0" && echo && cat`]

export const canMount = () => spawnSync('unshare', [...MOUNT, '/tmp'], { input: '' }).status === 0

/** A real file system, in the mount namespace of a process that ends with the test. It needs root. */
export async function smallFileSystem() {
  const folder = folderWith()
  const holder = spawn('unshare', [...MOUNT, folder])
  onTestFinished(() => void holder.stdin.end())
  await once(holder.stdout, 'data')
  return join(`/proc/${holder.pid}/root`, folder)
}

/** A file that stands for a bare disk. */
export function diskWith(start = Buffer.alloc(0), path = join(folderWith(), 'disk')) {
  writeFileSync(path, start)
  truncateSync(path, DISK_BYTES)
  return path
}

/** Files in memory, which take whole pages as on a file system. A write that does not fit leaves the part that does. */
export class MemoryVolume {
  unitBytes = 64 * 2 ** 10
  files = new Map()
  /** Hears of each change once it is made. */
  onChange = () => {}

  constructor(bytes = DISK_BYTES, files = []) {
    this.bytes = bytes
    for (const [name, content] of files) this.files.set(name, content)
  }

  get freeBytes() {
    return [...this.files.values()].reduce((free, { length }) => free - pages(length), this.bytes)
  }

  place = (name) => name
  list = async () => [...this.files.keys()]
  findAside = async () => []
  close = async () => {}
  read = async (name, offset, length) => this.files.get(name).subarray(offset, offset + length)
  truncate = async (name, size) => this.#set(name, this.files.get(name).subarray(0, size))
  remove = async (name) => this.#set(name, undefined)

  async create(name, bytes) {
    if (pages(bytes.length) > this.freeBytes) throw noSpace()
    this.#set(name, Buffer.from(bytes))
  }

  async write(name, offset, bytes) {
    const former = this.files.get(name)
    const room = pages(former.length) + this.freeBytes - offset
    this.#set(name, Buffer.concat([former.subarray(0, offset), bytes.subarray(0, room)]))
    if (bytes.length > room) throw noSpace()
  }

  async rename(from, to) {
    this.files.set(to, this.files.get(from))
    this.#set(from, undefined)
  }

  #set(name, content) {
    if (content) this.files.set(name, content)
    else this.files.delete(name)
    this.onChange(name)
  }
}

const pages = (bytes) => Math.ceil(bytes / 4096) * 4096
const noSpace = () => Object.assign(new Error('no space left on device'), { code: 'ENOSPC' })

/** Locked stores, with their log lines and each module's problems. The caller closes them. */
export function storesOn(volume, { modules = ['m'], quotaBytes = 2 ** 30 } = {}) {
  const logs = []
  const write = (...parts) => logs.push({ ...(parts.length > 1 && parts[0]), msg: parts.at(-1) })
  const problems = Object.fromEntries(modules.map((module) => [module, new Set()]))
  const stores = new Stores(volume, modules, quotaBytes, { warn: write, error: write })
  stores.showProblemsIn((module) => ({
    reportProblem: (code) => problems[module].add(code),
    clearProblem: (code) => problems[module].delete(code),
  }))
  return Object.assign(stores, { logs, problemsOf: (module) => [...problems[module]] })
}

/** The same, opened with an operator's key. */
export async function openStores(volume, options) {
  const stores = storesOn(volume, options)
  await stores.unlock(STORE_KEY).catch((error) => stores.close().then(() => Promise.reject(error)))
  return stores
}

export async function entriesOf(store, prefix = '') {
  const entries = []
  for (;;) {
    const page = await store.list(prefix, entries.at(-1)?.[0])
    if (page.length === 0) return entries
    entries.push(...page)
  }
}
