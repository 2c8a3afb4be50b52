// PE32+ files, as far as UEFI loads and measures them (Microsoft's "PE Format").
import { createHash } from 'node:crypto'
import { Malformed } from '../../base/malformed.js'
import { padded, roundUp, slice, struct } from '../../base/struct.js'

const DOS = struct('the DOS header', { magic: 2, _: 58, peOffset: 'u32' })
const HEADER = struct('the PE header', {
  signature: 4,
  machine: 'u16',
  sectionCount: 'u16',
  time: 'u32',
  symbolOffset: 'u32',
  symbolCount: 'u32',
  optionalSize: 'u16',
  flags: 'u16',
  // The optional header begins here.
  magic: 'u16',
  _code: 30,
  sectionAlignment: 'u32',
  fileAlignment: 'u32',
  _versions: 16,
  imageSize: 'u32',
  headersSize: 'u32',
  checksum: 'u32',
  _sizes: 40,
  directoryCount: 'u32',
  _directories: 32,
  certificateOffset: 'u32',
  certificateSize: 'u32',
})
const SECTION = struct('a section header', {
  name: 8,
  size: 'u32',
  address: 'u32',
  fileSize: 'u32',
  fileOffset: 'u32',
  _: 12,
  flags: 'u32',
})

const AMD64 = 0x8664
const PE32_PLUS = 0x20b
const CERTIFICATE_DIRECTORY = 4
const READ_ONLY_DATA = 0x40000040
const PAGE = 4096
const MAX_SECTION_BYTES = 2 ** 31

export type Pe = {
  readonly bytes: Buffer
  readonly at: number
  readonly header: ReturnType<typeof HEADER.read>
  readonly tableOffset: number
  readonly sections: readonly ReturnType<typeof SECTION.read>[]
}

export function isPe(bytes: Buffer): boolean {
  return bytes.toString('latin1', 0, 2) === 'MZ'
}

export function readPe(bytes: Buffer): Pe {
  if (!isPe(bytes)) throw new Malformed('it is not an EFI program')
  const at = DOS.read(bytes).peOffset
  const header = HEADER.read(bytes, at)
  if (header.signature.toString('latin1') !== 'PE\0\0' || header.machine !== AMD64 || header.magic !== PE32_PLUS) {
    throw new Malformed('it is not an EFI program for x86-64')
  }
  const tableOffset = at + HEADER.offsetOf('magic') + header.optionalSize
  const sections = Array.from({ length: header.sectionCount }, (_, index) =>
    SECTION.read(bytes, tableOffset + index * SECTION.size),
  )
  slice(bytes, 0, header.headersSize, 'the end of the headers')
  for (const section of sections) slice(bytes, section.fileOffset, section.fileSize, `the section ${nameOf(section)}`)
  return { bytes, at, header, tableOffset, sections }
}

function nameOf({ name }: { name: Buffer }): string {
  return name.toString('latin1').replace(/\0+$/, '')
}

/** A section as it lies in memory. */
export function sectionOf({ bytes, sections }: Pe, name: string): Buffer | undefined {
  const [section, twin] = sections.filter((each) => nameOf(each) === name)
  if (twin) throw new Malformed(`it has the section ${name} twice`)
  if (!section) return undefined
  const { size, fileOffset, fileSize } = section
  if (size > MAX_SECTION_BYTES)
    throw new Malformed(`its section ${name} is over the limit of ${MAX_SECTION_BYTES} bytes`)
  const stored = bytes.subarray(fileOffset, fileOffset + Math.min(size, fileSize))
  return stored.length === size ? stored : Buffer.concat([stored], size)
}

/** What firmware measures of a program: all but its checksum and its signatures. */
export function authenticode({ bytes, at, header, sections }: Pe, algorithm: string): Buffer {
  const checksum = at + HEADER.offsetOf('checksum')
  const directory = at + HEADER.offsetOf('certificateOffset')
  const hasDirectory = header.directoryCount > CERTIFICATE_DIRECTORY
  const hash = createHash(algorithm).update(bytes.subarray(0, checksum))
  if (hasDirectory) hash.update(bytes.subarray(checksum + 4, directory))
  hash.update(bytes.subarray(hasDirectory ? directory + 8 : checksum + 4, header.headersSize))
  let hashed = header.headersSize
  for (const { fileOffset, fileSize } of sections.toSorted((a, b) => a.fileOffset - b.fileOffset)) {
    hash.update(bytes.subarray(fileOffset, fileOffset + fileSize))
    hashed += fileSize
  }
  const end = bytes.length - (hasDirectory ? header.certificateSize : 0)
  return hash.update(bytes.subarray(hashed, Math.max(hashed, end))).digest()
}

/** A copy with further sections of data, and without symbols or signatures. */
export function withSections(pe: Pe, added: Readonly<Record<string, Uint8Array>>): Buffer {
  const { header, sections, tableOffset } = pe
  const entries = Object.entries(added)
  const sectionCount = sections.length + entries.length
  if (tableOffset + sectionCount * SECTION.size > header.headersSize) {
    throw new Malformed(`its headers have no room for ${entries.length} more sections`)
  }
  const end = Math.max(header.headersSize, ...sections.map(({ fileOffset, fileSize }) => fileOffset + fileSize))
  const head = padded(pe.bytes.subarray(0, end), header.fileAlignment)
  let fileOffset = head.length
  let address = roundUp(header.imageSize, PAGE)
  const bodies = entries.map(([name, bytes], index) => {
    const body = padded(bytes, header.fileAlignment)
    const fields = { name, size: bytes.length, address, fileSize: body.length, fileOffset, flags: READ_ONLY_DATA }
    head.set(SECTION.write(fields), tableOffset + (sections.length + index) * SECTION.size)
    fileOffset += body.length
    address += roundUp(body.length, PAGE)
    return body
  })
  const cleared = { symbolOffset: 0, symbolCount: 0, checksum: 0, certificateOffset: 0, certificateSize: 0 }
  HEADER.update(head, pe.at, { ...cleared, sectionCount, imageSize: address })
  return Buffer.concat([head, ...bodies])
}
