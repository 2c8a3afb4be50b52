// What GCP imports: `disk.raw` as a sparse member of a gzipped tar in GNU's old format.

import { padded, struct } from '../../base/struct.js'
import { gzip } from './compress.js'
import { SECTOR, type Sparse } from './sparse.js'

const HEADER = struct('the tar header', {
  name: 100,
  mode: 8,
  uid: 8,
  gid: 8,
  size: 12,
  time: 12,
  checksum: 8,
  type: 1,
  _link: 100,
  magic: 8,
  _owner: 121,
  /** Up to four pairs of offset and length. */
  pieces: 96,
  _extended: 1,
  realSize: 12,
  _: 17,
})
const RECORD_BYTES = 20 * SECTOR

const octal = (value: number, width: number): string => `${value.toString(8).padStart(width - 1, '0')}\0`

/** The pieces must be whole sectors, and the last must end the disk. */
export function writeGcpArchive({ size, pieces }: Sparse): Buffer {
  const body = Buffer.concat(pieces.map(({ bytes }) => bytes))
  const header = HEADER.write({
    name: 'disk.raw',
    mode: octal(0o644, 8),
    uid: octal(0, 8),
    gid: octal(0, 8),
    size: octal(body.length, 12),
    time: octal(0, 12),
    checksum: ' '.repeat(8),
    type: 'S',
    magic: 'ustar  ',
    pieces: pieces.map(({ offset, bytes }) => octal(offset, 12) + octal(bytes.length, 12)).join(''),
    realSize: octal(size, 12),
  })
  const sum = header.reduce((total, byte) => total + byte, 0)
  HEADER.update(header, 0, { checksum: octal(sum, 7) })
  // Nearly all of it is compressed already.
  return gzip(padded(Buffer.concat([header, body, Buffer.alloc(2 * SECTOR)]), RECORD_BYTES), 0)
}
