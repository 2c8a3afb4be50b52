// AWS's enclave image format, version 4 (the README of aws/aws-nitro-enclaves-image-format).
import { crc32 } from 'node:zlib'
import { Malformed } from '../../base/malformed.js'
import { slice, struct } from '../../base/struct.js'

const MAX_SECTIONS = 32
const HEADER = struct(
  'the header',
  {
    magic: 4,
    version: 'u16',
    flags: 'u16',
    memory: 'u64',
    cpus: 'u64',
    _: 2,
    sectionCount: 'u16',
    offsets: 256,
    sizes: 256,
    _unused: 4,
    crc: 'u32',
  },
  'BE',
)
const SECTION = struct('a section header', { type: 'u16', flags: 'u16', size: 'u64' }, 'BE')

const MAGIC = '.eif'
const VERSION = 4
const ARM64 = 1
const TYPES = [undefined, 'kernel', 'commandLine', 'ramdisk', 'signature', 'metadata'] as const

export type EifSection = { readonly type: NonNullable<(typeof TYPES)[number]>; readonly bytes: Buffer }

export function isEif(bytes: Buffer): boolean {
  return bytes.toString('latin1', 0, MAGIC.length) === MAGIC
}

function checksumOf(file: Buffer): number {
  return crc32(file.subarray(HEADER.size), crc32(file.subarray(0, HEADER.offsetOf('crc'))))
}

export function writeEif(sections: readonly EifSection[]): Buffer {
  const offsets = Buffer.alloc(8 * MAX_SECTIONS)
  const sizes = Buffer.alloc(8 * MAX_SECTIONS)
  let offset = HEADER.size
  const parts = sections.flatMap(({ type, bytes }, index) => {
    offsets.writeBigUInt64BE(BigInt(offset), 8 * index)
    sizes.writeBigUInt64BE(BigInt(bytes.length), 8 * index)
    offset += SECTION.size + bytes.length
    return [SECTION.write({ type: TYPES.indexOf(type), size: bytes.length }), bytes]
  })
  // Nothing reads the memory and the CPU count. These are the values that AWS's builder writes.
  const fixed = { magic: MAGIC, version: VERSION, memory: 2 ** 30, cpus: 2 }
  const file = Buffer.concat([HEADER.write({ ...fixed, sectionCount: sections.length, offsets, sizes }), ...parts])
  return HEADER.update(file, 0, { crc: checksumOf(file) })
}

/** Sections are found by the header's table, as the hypervisor finds them, so bytes between them count for nothing. */
export function readEif(file: Buffer): EifSection[] {
  const { version, flags, sectionCount, offsets, sizes, crc } = HEADER.read(file)
  if (version < 2 || version > VERSION)
    throw new Malformed(`it has version ${version}; this release reads 2 to ${VERSION}`)
  if (flags & ~ARM64)
    throw new Malformed(`its flags are 0x${flags.toString(16)}, whose effect on PCR0 is not published`)
  if (sectionCount > MAX_SECTIONS) throw new Malformed(`it has more than ${MAX_SECTIONS} sections`)
  let end = HEADER.size
  const sections = Array.from({ length: sectionCount }, (_, index): EifSection => {
    const offset = Number(offsets.readBigUInt64BE(8 * index))
    const header = SECTION.read(file, offset)
    const type = TYPES[header.type]
    if (!type) throw new Malformed(`section ${index + 1} has the unknown type ${header.type}`)
    if (offset < end) throw new Malformed(`section ${index + 1} starts before the one ahead of it ends`)
    if (header.size !== Number(sizes.readBigUInt64BE(8 * index))) {
      throw new Malformed(`section ${index + 1} and the header disagree on its size`)
    }
    end = offset + SECTION.size + header.size
    return { type, bytes: slice(file, offset + SECTION.size, header.size, `section ${index + 1}`) }
  })
  if (checksumOf(file) !== crc) throw new Malformed('its checksum is wrong, so it was damaged or edited')
  for (const type of ['kernel', 'commandLine']) {
    if (sections.filter((section) => section.type === type).length !== 1) {
      throw new Malformed('it needs exactly one kernel and one command line')
    }
  }
  return sections
}

export function partsOf(sections: readonly EifSection[], type: EifSection['type']): Buffer[] {
  return sections.filter((section) => section.type === type).map(({ bytes }) => bytes)
}
