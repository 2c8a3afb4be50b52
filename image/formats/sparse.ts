export const SECTOR = 512

/** A file that is zero outside its pieces. They are in order, and do not overlap. */
export type Sparse = {
  readonly size: number
  readonly pieces: readonly { readonly offset: number; readonly bytes: Buffer }[]
}

export function dense(bytes: Buffer): Sparse {
  return { size: bytes.length, pieces: [{ offset: 0, bytes }] }
}

const ZEROS = Buffer.alloc(2 ** 20)

/** The whole file, a part at a time. */
export function* contentOf({ size, pieces }: Sparse): Generator<Buffer> {
  let at = 0
  for (const { offset, bytes } of [...pieces, { offset: size, bytes: Buffer.alloc(0) }]) {
    for (; at < offset; at += ZEROS.length) yield ZEROS.subarray(0, offset - at)
    yield bytes
    at = offset + bytes.length
  }
}
