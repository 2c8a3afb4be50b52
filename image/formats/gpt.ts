// A GPT disk that boots one EFI program (UEFI 2.10, chapter 5). The firmware measures its table, so the sizes and GUIDs
// are those of Flashbots' images, which their tools assume when they predict RTMR1 from a UKI alone.
import { crc32 } from 'node:zlib'
import { guid, padded, roundUp, struct } from '../../base/struct.js'
import { writeFat } from './fat.js'
import { SECTOR, type Sparse } from './sparse.js'

const PROTECTIVE_MBR = struct('the MBR', {
  _code: 446,
  status: 'u8',
  firstAddress: 3,
  type: 'u8',
  lastAddress: 3,
  first: 'u32',
  sectors: 'u32',
  _others: 48,
  signature: 'u16',
})
const HEADER = struct('the GPT header', {
  signature: 8,
  revision: 'u32',
  size: 'u32',
  crc: 'u32',
  _: 4,
  own: 'u64',
  other: 'u64',
  firstUsable: 'u64',
  lastUsable: 'u64',
  disk: 16,
  entriesAt: 'u64',
  entryCount: 'u32',
  entrySize: 'u32',
  entriesCrc: 'u32',
})
const ENTRY = struct('a partition', { type: 16, id: 16, first: 'u64', last: 'u64', attributes: 'u64', name: 72 })

const MIB = 2 ** 20
const FIRST_SECTOR = 2048
const ENTRY_COUNT = 128
const ENTRY_SECTORS = (ENTRY_COUNT * ENTRY.size) / SECTOR
const GUIDS = {
  disk: guid('12345678-1234-5678-1234-567812345678'),
  partition: guid('87654321-4321-8765-4321-876543218765'),
  systemPartition: guid('c12a7328-f81f-11d2-ba4b-00a0c93ec93b'),
}

type Table = { sectors: number; partitionSectors: number; entries: Buffer; primary: Buffer; backup: Buffer }

function tableFor(programBytes: number): Table {
  const partitionBytes = Math.max(260 * MIB, roundUp(programBytes + 32 * MIB, 4096))
  // GCP takes only whole gibibytes.
  const sectors = roundUp(partitionBytes + 2 * MIB, 1024 * MIB) / SECTOR
  const partitionSectors = partitionBytes / SECTOR
  const entry = ENTRY.write({
    type: GUIDS.systemPartition,
    id: GUIDS.partition,
    first: FIRST_SECTOR,
    last: FIRST_SECTOR + partitionSectors - 1,
    name: Buffer.from('esp', 'utf16le'),
  })
  const entries = padded(entry, ENTRY_SECTORS * SECTOR)
  const last = sectors - 1
  const header = (own: number, other: number, entriesAt: number): Buffer => {
    const bytes = HEADER.write({
      signature: 'EFI PART',
      revision: 0x10000,
      size: HEADER.size,
      own,
      other,
      firstUsable: FIRST_SECTOR,
      lastUsable: last - ENTRY_SECTORS - 1,
      disk: GUIDS.disk,
      entriesAt,
      entryCount: ENTRY_COUNT,
      entrySize: ENTRY.size,
      entriesCrc: crc32(entries),
    })
    return HEADER.update(bytes, 0, { crc: crc32(bytes) })
  }
  return {
    sectors,
    partitionSectors,
    entries,
    primary: header(1, last, 2),
    backup: header(last, 1, last - ENTRY_SECTORS),
  }
}

/** What the firmware measures of that disk: its header, the count of partitions, and the one partition. */
export function measuredTable(programBytes: number): Buffer {
  const { primary, entries } = tableFor(programBytes)
  return Buffer.concat([primary, padded(Uint8Array.of(1), 8), entries.subarray(0, ENTRY.size)])
}

export function writeDisk(program: Buffer): Sparse {
  const { sectors, partitionSectors, entries, primary, backup } = tableFor(program.length)
  const mbr = PROTECTIVE_MBR.write({
    firstAddress: Uint8Array.of(0, 2, 0),
    type: 0xee,
    lastAddress: Uint8Array.of(0xff, 0xff, 0xff),
    first: 1,
    sectors: sectors - 1,
    signature: 0xaa55,
  })
  const end = Buffer.concat([entries, padded(backup, SECTOR)])
  return {
    size: sectors * SECTOR,
    pieces: [
      { offset: 0, bytes: Buffer.concat([mbr, padded(primary, SECTOR), entries]) },
      { offset: FIRST_SECTOR * SECTOR, bytes: writeFat(program, FIRST_SECTOR, partitionSectors) },
      { offset: sectors * SECTOR - end.length, bytes: end },
    ],
  }
}
