// The kernel's "newc" archive (Documentation/driver-api/early-userspace/buffer-format.rst).
import { posix } from 'node:path'
import { padded, roundUp } from '../../base/struct.js'

export type CpioEntry =
  | { readonly bytes: Uint8Array | string; readonly mode?: number }
  | { readonly device: readonly [major: number, minor: number] }
  | 'folder'

const MAGIC = '070701'
const FIELDS = [
  'inode',
  'mode',
  'uid',
  'gid',
  'links',
  'time',
  'size',
  'diskMajor',
  'diskMinor',
  'major',
  'minor',
  'nameSize',
  'check',
] as const
const HEADER_BYTES = MAGIC.length + 8 * FIELDS.length
const TYPE = { device: 0o020000, folder: 0o040000, file: 0o100000 } as const

type Header = Partial<Record<(typeof FIELDS)[number], number>>

function record(name: string, given: Header, bytes: Uint8Array = Buffer.alloc(0)): Uint8Array[] {
  const header: Header = { ...given, links: 1, size: bytes.length, nameSize: Buffer.byteLength(name) + 1 }
  const digits = FIELDS.map((field) => (header[field] ?? 0).toString(16).padStart(8, '0')).join('')
  return [padded(Buffer.from(`${MAGIC}${digits}${name}\0`), 4), bytes, Buffer.alloc(-bytes.length & 3)]
}

/** Names are sorted, inodes counted, and owners and times zero, so the bytes depend on `entries` alone. */
export function writeCpio(entries: ReadonlyMap<string, CpioEntry>): Buffer {
  const all = new Map(entries)
  // A Map's iterator also visits what is added on the way.
  for (const path of all.keys()) if (path.includes('/')) all.set(posix.dirname(path), 'folder')
  const records = [...all]
    .sort(([a], [b]) => (a < b ? -1 : 1))
    .flatMap(([name, entry], at) => {
      const inode = at + 1
      if (entry === 'folder') return record(name, { inode, mode: TYPE.folder | 0o755 })
      if ('device' in entry) {
        return record(name, { inode, mode: TYPE.device | 0o600, major: entry.device[0], minor: entry.device[1] })
      }
      const bytes = typeof entry.bytes === 'string' ? Buffer.from(entry.bytes) : entry.bytes
      return record(name, { inode, mode: TYPE.file | (entry.mode ?? 0o444) }, bytes)
    })
  return Buffer.concat([...records, ...record('TRAILER!!!', {})])
}

/** The text file `name`, if `initrd` ends in an uncompressed archive of just that file. */
export function lastFileOf(initrd: Buffer, name: string): Buffer | undefined {
  const start = initrd.lastIndexOf(`${name}\0`) - HEADER_BYTES
  if (start < 0) return undefined
  const sizeAt = start + MAGIC.length + 8 * FIELDS.indexOf('size')
  const from = start + roundUp(HEADER_BYTES + name.length + 1, 4)
  const bytes = initrd.subarray(from, from + Number.parseInt(initrd.toString('latin1', sizeAt, sizeAt + 8), 16))
  return writeCpio(new Map([[name, { bytes }]])).equals(initrd.subarray(start)) ? bytes : undefined
}
