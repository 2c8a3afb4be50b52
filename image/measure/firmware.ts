// MRTD, from the metadata of TDX firmware (Intel's TDVF Design Guide, chapter 11).
import { createHash } from 'node:crypto'
import { sha384 } from '../../base/bytes.js'
import { Malformed } from '../../base/malformed.js'
import { guid, slice, struct } from '../../base/struct.js'

/** Each entry of the table at the firmware's end closes with this, and so does the table. */
const ENTRY_END = struct('the GUID table', { length: 'u16', id: 16 })
const DESCRIPTOR = struct('the TDX metadata', { signature: 4, length: 'u32', version: 'u32', count: 'u32' })
const SECTION = struct('the TDX metadata', {
  fileOffset: 'u32',
  fileSize: 'u32',
  address: 'u64',
  size: 'u64',
  type: 'u32',
  attributes: 'u32',
})
const RECORD = struct('a record', { operation: 16, address: 'u64', _: 104 })

const TABLE_ID = guid('96b582de-1fb2-45f7-baea-a366c55a082d')
const METADATA_ID = guid('e47a6535-984a-4798-865e-4685a7bf8ec2')
const TABLE_END_BYTES = 32
const TYPE = { variables: 1, handOff: 2, scratch: 3 } as const
const ATTRIBUTE = { extended: 1, addedLater: 2 } as const
const PAGE = 4096
const PIECE = 256
const MAX_MEMORY_BYTES = 2 ** 30

export type Firmware = { readonly bytes: Buffer; readonly sections: readonly ReturnType<typeof SECTION.read>[] }

export function readFirmware(bytes: Buffer): Firmware {
  const none = new Malformed('it has no TDX metadata. TDX firmware is one file, such as OVMF.fd, and not OVMF_CODE.fd')
  let at = bytes.length - TABLE_END_BYTES - ENTRY_END.size
  const table = at > 0 ? ENTRY_END.read(bytes, at) : undefined
  if (!table?.id.equals(TABLE_ID)) throw none
  const start = at + ENTRY_END.size - table.length
  for (
    let entry = ENTRY_END.read(bytes, at - ENTRY_END.size);
    !entry.id.equals(METADATA_ID);
    entry = ENTRY_END.read(bytes, at - ENTRY_END.size)
  ) {
    at -= entry.length
    if (entry.length === 0 || at <= start) throw none
  }
  const offset = bytes.length - slice(bytes, at - ENTRY_END.size - 4, 4, 'the GUID table').readUInt32LE()
  const { signature, count } = DESCRIPTOR.read(bytes, offset)
  if (signature.toString() !== 'TDVF') throw none
  const list = slice(bytes, offset + DESCRIPTOR.size, count * SECTION.size, 'the TDX metadata')
  const sections = Array.from({ length: count }, (_, index) => SECTION.read(list, index * SECTION.size))
  for (const { fileOffset, fileSize } of sections) slice(bytes, fileOffset, fileSize, 'a section')
  if (sections.reduce((sum, { size }) => sum + size, 0) > MAX_MEMORY_BYTES) {
    throw new Malformed(`its sections pass the limit of ${MAX_MEMORY_BYTES} bytes`)
  }
  return { bytes, sections }
}

/** QEMU 8 adds all of a section's pages before it extends any. From 9 on it goes page by page. */
export function mrtdOf({ bytes, sections }: Firmware, qemuVersion: number): Buffer {
  const hash = createHash('sha384')
  for (const { fileOffset, fileSize, address, size, attributes } of sections) {
    const content = Buffer.concat([bytes.subarray(fileOffset, fileOffset + fileSize)], size)
    const add = (page: number): void => {
      if (!(attributes & ATTRIBUTE.addedLater))
        hash.update(RECORD.write({ operation: 'MEM.PAGE.ADD', address: address + page }))
    }
    const extend = (page: number): void => {
      for (let at = page; attributes & ATTRIBUTE.extended && at < page + PAGE; at += PIECE) {
        hash
          .update(RECORD.write({ operation: 'MR.EXTEND', address: address + at }))
          .update(content.subarray(at, at + PIECE))
      }
    }
    for (const pass of qemuVersion < 9 ? [[add], [extend]] : [[add, extend]]) {
      for (let page = 0; page < size; page += PAGE) for (const step of pass) step(page)
    }
  }
  return hash.digest()
}

/** What RTMR0 takes from the firmware. */
export type FirmwareLayout = {
  readonly handOffAddress: number
  /** Start and size of the memory that is accepted before the firmware runs. */
  readonly accepted: readonly (readonly [number, number])[]
  readonly variablesDigest: Buffer
}

export function layoutOf({ bytes, sections }: Firmware): FirmwareLayout {
  const [variables, handOff] = [TYPE.variables, TYPE.handOff].map((wanted) =>
    sections.find(({ type }) => type === wanted),
  )
  if (!variables || !handOff) throw new Malformed('it lacks a variable store or a hand-off block')
  return {
    handOffAddress: handOff.address,
    accepted: sections
      .filter(({ type }) => type === TYPE.handOff || type === TYPE.scratch)
      .map(({ address, size }) => [address, size]),
    variablesDigest: sha384(bytes.subarray(variables.fileOffset, variables.fileOffset + variables.fileSize)),
  }
}
