// A FAT32 file system that holds one file, EFI/BOOT/BOOTX64.EFI (Microsoft's FAT specification, sections 3 to 6).

import { padded, roundUp, struct } from '../../base/struct.js'
import { SECTOR } from './sparse.js'

const BOOT_SECTOR = struct('the boot sector', {
  jump: 3,
  maker: 8,
  sectorBytes: 'u16',
  clusterSectors: 'u8',
  reservedSectors: 'u16',
  tables: 'u8',
  _fat16: 4,
  media: 'u8',
  _tableSectors16: 2,
  trackSectors: 'u16',
  heads: 'u16',
  hiddenSectors: 'u32',
  sectors: 'u32',
  tableSectors: 'u32',
  _flags: 4,
  rootCluster: 'u32',
  infoSector: 'u16',
  backupSector: 'u16',
  _reserved: 12,
  drive: 'u16',
  extendedSignature: 'u8',
  serial: 'u32',
  label: 11,
  type: 8,
  _code: 420,
  signature: 'u16',
})
const INFO_SECTOR = struct('the information sector', {
  lead: 4,
  _: 480,
  middle: 4,
  freeClusters: 'u32',
  nextFree: 'u32',
  _reserved: 14,
  signature: 'u16',
})
const ENTRY = struct('a folder entry', {
  name: 11,
  attributes: 'u8',
  _created: 8,
  clusterHigh: 'u16',
  time: 'u16',
  date: 'u16',
  clusterLow: 'u16',
  size: 'u32',
})

const CLUSTER_SECTORS = 8
const CLUSTER_BYTES = CLUSTER_SECTORS * SECTOR
const RESERVED_SECTORS = 32
const BACKUP_SECTOR = 6
const FIXED_DISK = 0xf8
const END_OF_CHAIN = 0x0fffffff
const CLUSTER = { root: 2, efi: 3, boot: 4, file: 5 } as const
const ATTRIBUTE = { folder: 0x10, archive: 0x20 } as const
/** 1 January 1980, the earliest there is. */
const DATE = 0x21

function entry(name: string, cluster: number, size?: number): Buffer {
  const attributes = size === undefined ? ATTRIBUTE.folder : ATTRIBUTE.archive
  return ENTRY.write({ name: name.padEnd(11), attributes, date: DATE, clusterLow: cluster, size })
}

/** The start of a partition of `sectors` that begins at sector `start`. The rest of it is zero. */
export function writeFat(program: Buffer, start: number, sectors: number): Buffer {
  const tableSectors = roundUp(((sectors / CLUSTER_SECTORS + CLUSTER.root) * 4) / SECTOR, CLUSTER_SECTORS)
  const clusters = Math.floor((sectors - RESERVED_SECTORS - 2 * tableSectors) / CLUSTER_SECTORS)
  const nextFree = CLUSTER.file + Math.ceil(program.length / CLUSTER_BYTES)

  const table = Buffer.alloc(tableSectors * SECTOR)
  for (let cluster = 0; cluster < nextFree; cluster++) {
    const continues = cluster >= CLUSTER.file && cluster < nextFree - 1
    table.writeUInt32LE(continues ? cluster + 1 : END_OF_CHAIN, 4 * cluster)
  }
  table[0] = FIXED_DISK

  const head = Buffer.concat([
    BOOT_SECTOR.write({
      jump: Uint8Array.of(0xeb, 0x58, 0x90),
      maker: 'MSWIN4.1',
      sectorBytes: SECTOR,
      clusterSectors: CLUSTER_SECTORS,
      reservedSectors: RESERVED_SECTORS,
      tables: 2,
      media: FIXED_DISK,
      trackSectors: 32,
      heads: 64,
      hiddenSectors: start,
      sectors,
      tableSectors,
      rootCluster: CLUSTER.root,
      infoSector: 1,
      backupSector: BACKUP_SECTOR,
      drive: 0x80,
      extendedSignature: 0x29,
      serial: 1,
      label: 'NO NAME    ',
      type: 'FAT32   ',
      signature: 0xaa55,
    }),
    INFO_SECTOR.write({
      lead: 'RRaA',
      middle: 'rrAa',
      freeClusters: clusters + CLUSTER.root - nextFree,
      nextFree,
      signature: 0xaa55,
    }),
  ])
  const folders = [
    [entry('EFI', CLUSTER.efi)],
    // The root counts as cluster 0 here.
    [entry('.', CLUSTER.efi), entry('..', 0), entry('BOOT', CLUSTER.boot)],
    [entry('.', CLUSTER.boot), entry('..', CLUSTER.efi), entry('BOOTX64 EFI', CLUSTER.file, program.length)],
  ]
  return Buffer.concat([
    Buffer.concat([padded(head, BACKUP_SECTOR * SECTOR), head], RESERVED_SECTORS * SECTOR),
    table,
    table,
    ...folders.map((entries) => Buffer.concat(entries, CLUSTER_BYTES)),
    padded(program, CLUSTER_BYTES),
  ])
}
