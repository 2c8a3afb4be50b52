// A fixed VHD: the disk, and then a footer (Microsoft's Virtual Hard Disk Image Format Specification 1.0).

import { struct } from '../../base/struct.js'
import { SECTOR, type Sparse } from './sparse.js'

const FOOTER = struct(
  'the VHD footer',
  {
    cookie: 8,
    features: 'u32',
    version: 'u32',
    dataOffset: 8,
    time: 'u32',
    creator: 4,
    creatorVersion: 'u32',
    creatorSystem: 4,
    originalSize: 'u64',
    size: 'u64',
    cylinders: 'u16',
    heads: 'u8',
    trackSectors: 'u8',
    type: 'u32',
    checksum: 'u32',
    id: 16,
    _: 428,
  },
  'BE',
)
const FIXED = 2

/** `id` has 16 bytes. */
export function writeVhd({ size, pieces }: Sparse, id: Buffer): Sparse {
  const footer = FOOTER.write({
    cookie: 'conectix',
    features: 2,
    version: 0x10000,
    dataOffset: Buffer.alloc(8, 0xff),
    creator: 'rdbt',
    creatorVersion: 0x10000,
    creatorSystem: 'Wi2k',
    originalSize: size,
    size,
    // The largest geometry tells readers to go by the size. Any other would round it, and Azure wants whole mebibytes.
    cylinders: 65535,
    heads: 16,
    trackSectors: 255,
    type: FIXED,
    id,
  })
  FOOTER.update(footer, 0, { checksum: ~footer.reduce((sum, byte) => sum + byte, 0) >>> 0 })
  return { size: size + SECTOR, pieces: [...pieces, { offset: size, bytes: footer }] }
}
